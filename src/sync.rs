use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locking that goes on after a panic elsewhere, so that one failed task cannot stop a service.
pub(crate) trait Lock<T> {
    fn locked(&self) -> MutexGuard<'_, T>;
}

impl<T> Lock<T> for Mutex<T> {
    fn locked(&self) -> MutexGuard<'_, T> {
        self.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
