//! The tracer's own threads.

use std::sync::mpsc;

use opentelemetry::Context;
use tokio::runtime::{Builder, Runtime};

/// Runs `work` beside a runtime of its own, so that the program needs none. Nothing that it does is traced, or
/// storing spans would make spans.
pub fn spawn(name: &str, work: impl FnOnce(&Runtime) + Send + 'static) -> std::io::Result<()> {
    let suppress = || std::mem::forget(Context::enter_telemetry_suppressed_scope());
    let (report, started) = mpsc::channel();
    // The runtime is made there, since one must not be dropped inside the caller's.
    std::thread::Builder::new().name(name.into()).spawn(move || {
        suppress();
        match Builder::new_current_thread().enable_all().on_thread_start(suppress).build() {
            Ok(runtime) => {
                drop(report);
                work(&runtime);
                runtime.shutdown_background();
            }
            Err(error) => _ = report.send(error),
        }
    })?;
    started.recv().map_or(Ok(()), Err)
}
