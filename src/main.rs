//! The `vpec` command.

use std::ffi::{c_int, c_long};

// The system allocator hands block-sized buffers back to the kernel, and faults them in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Bytes pile up sometimes in QUIC's buffers and sometimes in blocks, and the allocator keeps what each size
/// has freed for a second, so the peak is the sum of both. A much shorter time costs page faults.
#[expect(unsafe_code, reason = "the allocator's crate does not offer its options")]
fn return_free_memory_sooner() {
    const PURGE_DELAY_IN_MS: c_int = 15;
    unsafe extern "C" {
        safe fn mi_option_get(option: c_int) -> c_long;
        safe fn mi_option_set(option: c_int, value: c_long);
    }
    // 1000 ms is the allocator's default. Any other value is the user's choice.
    if mi_option_get(PURGE_DELAY_IN_MS) == 1000 {
        mi_option_set(PURGE_DELAY_IN_MS, 300);
    }
}

/// A static binary would crash in the far host's name-service modules, which belong to another C library.
#[cfg(all(target_feature = "crt-static", target_env = "gnu"))]
#[expect(unsafe_code, reason = "only the C library offers this")]
fn use_built_in_name_services() {
    use std::ffi::c_char;

    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    for (database, services) in
        [(c"passwd", c"files"), (c"group", c"files"), (c"hosts", c"files dns")]
    {
        // SAFETY: both are C strings, and no other thread has started.
        unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
    }
}

fn main() -> std::process::ExitCode {
    #[cfg(all(target_feature = "crt-static", target_env = "gnu"))]
    use_built_in_name_services();
    return_free_memory_sooner();
    vpec::cli::main()
}
