/// Why a tracer could not start, or could not store everything. A storer being down is no reason not to start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Neither the builder nor the environment names a storer.
    #[error("spans have nowhere to go; call `storer` on the builder, or set SPANFERRY_BROKERS")]
    NoStorer,
    /// A setting cannot be used.
    #[error("invalid {name}: {cause}")]
    Setting {
        /// Which one.
        name: &'static str,
        /// Why not.
        cause: String,
    },
    /// The program has a global `tracing` subscriber already.
    #[error("a global subscriber is set already; call `build` instead, and add the tracer's `layer` to it")]
    AlreadyInstalled,
    /// The system refused a thread or a file descriptor.
    #[error("cannot start the tracer: {0}")]
    System(#[from] std::io::Error),
    /// The storer refused spans, or did not confirm them in time.
    #[error("spans not confirmed by the storer: {spans} ({cause})")]
    Unconfirmed {
        /// How many.
        spans: u64,
        /// Its last complaint.
        cause: String,
    },
}

impl Error {
    pub(crate) fn setting(name: &'static str, cause: impl ToString) -> Self {
        Self::Setting { name, cause: cause.to_string() }
    }
}

/// The innermost cause, which is the one that says what happened.
#[cfg(any(feature = "remote-sampler", feature = "reqwest"))]
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
