//! The `#[test]` of the crates in `tests/`. Rust wants an attribute to have a crate of its own.

use proc_macro::{TokenStream, TokenTree};

/// Keeps the function as it is, and registers it with `tests/common/harness.rs`.
#[proc_macro_attribute]
pub fn test(arguments: TokenStream, mut function: TokenStream) -> TokenStream {
    let tokens: Vec<TokenTree> = function.clone().into_iter().collect();
    let at = tokens.iter().position(|it| it.to_string() == "fn").expect("a test is a function");
    assert!(arguments.is_empty(), "#[test] takes no arguments");
    assert!(!tokens[..at].iter().any(is_for_libtest), "#[ignore] and #[should_panic] do nothing");
    let name = &tokens[at + 1];
    let registration = format!(
        "::inventory::submit!(crate::common::harness::Test {{
            path: concat!(module_path!(), \"::{name}\"),
            file: file!(),
            run: {name},
        }});"
    );
    function.extend(registration.parse::<TokenStream>().expect("the registration is valid Rust"));
    function
}

/// Whether `token` is the bracketed part of an attribute that only Rust's own harness obeys.
fn is_for_libtest(token: &TokenTree) -> bool {
    let TokenTree::Group(attribute) = token else { return false };
    let name = attribute.stream().into_iter().next().map(|name| name.to_string());
    matches!(name.as_deref(), Some("ignore" | "should_panic"))
}
