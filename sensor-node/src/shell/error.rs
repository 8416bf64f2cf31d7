use millman_scenario::LogError;
use millman_storage::StorageError;

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Log(#[from] LogError),
    /// A center or a source said no in a way that trying again cannot mend.
    #[error("{0}")]
    Refused(String),
    #[error("its source has ended, and every reading was skipped: the warnings above say why")]
    SkippedAll,
}
