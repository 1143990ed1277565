/// Why a [`Store`](crate::Store) could not do something.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    #[error("invalid database settings: {0}")]
    Settings(String),
    #[error("the database failed: {0}")]
    Database(String),
    #[error("the store's volume is full; {0}")]
    Full(&'static str),
    #[error("the database has schema version {0}; use the newer Spanferry that wrote it")]
    NewerSchema(i64),
    #[error("{0}")]
    Query(String),
}

impl Error {
    pub(crate) fn database(error: impl std::error::Error) -> Self {
        Self::Database(Self::causes(&error))
    }

    /// The whole chain of causes, since the outermost often says only "db error".
    pub(crate) fn causes(error: &impl std::error::Error) -> String {
        let causes = std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string);
        let text =
            causes.fold(
                error.to_string(),
                |text, cause| if text.contains(&cause) { text } else { format!("{text}: {cause}") },
            );
        text.replace(char::is_control, " ")
    }
}
