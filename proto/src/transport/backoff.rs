use std::time::Duration;

use tokio::time::Instant;

const SHORTEST: Duration = Duration::from_millis(50);
const LONGEST: Duration = Duration::from_secs(2);

/// Waits ever longer between attempts, and logs each reason once.
pub struct Backoff {
    delay: Duration,
    attempted: Instant,
    reason: String,
    has_succeeded: bool,
}

impl Default for Backoff {
    fn default() -> Self {
        Self {
            delay: SHORTEST,
            attempted: Instant::now(),
            reason: String::new(),
            has_succeeded: false,
        }
    }
}

impl Backoff {
    /// The last attempt got through, so the next failure is news.
    pub fn succeeded(&mut self) {
        self.reason.clear();
        self.has_succeeded = true;
    }

    /// Whether any attempt has ever got through.
    pub fn has_succeeded(&self) -> bool {
        self.has_succeeded
    }

    pub async fn wait(&mut self, reason: String) {
        if reason != self.reason {
            tracing::warn!("{reason}; trying again");
        }
        // Only a connection that lasted earns a quick retry.
        let lasted = self.reason.is_empty() && self.attempted.elapsed() > SHORTEST * 4;
        self.delay = if lasted { SHORTEST } else { (self.delay * 2).min(LONGEST) };
        self.reason = reason;
        // Jitter keeps a fleet from returning all at once.
        tokio::time::sleep(self.delay.mul_f64(rand::random_range(0.5..1.0))).await;
        self.attempted = Instant::now();
    }
}
