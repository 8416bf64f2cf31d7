//! The state machine behind a lock, and the tasks that keep it going.
//!
//! The lock is held only for bookkeeping. Replays and disk writes happen outside it, so neither
//! a costly query nor a slow disk stalls ingestion.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use millman_estimation::{Model, Time};
use millman_proto::{
    link::{Downlink, Hello, unix_now},
    v1,
};
use tokio::{
    sync::{Notify, mpsc, oneshot, watch},
    task::spawn_blocking,
    time::{Instant, MissedTickBehavior, sleep},
};
use tonic::Status;

use crate::{Center, Now, Outgoing, Refusal, Saved, Session, Settings, journal::Journal};

const TICK: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(250);
/// Replays that are this small cost less than a change of thread: events times joint size.
const INLINE_WORK: usize = 4096;

pub(super) type Responses = mpsc::Sender<Result<v1::ReportResponse, Status>>;

pub(super) struct Engine {
    state: Mutex<State>,
    epoch: Instant,
    commit_due: Notify,
    work_due: Notify,
    /// The revision, the durable revision and the settled time, for whoever waits on them.
    pub changes: watch::Sender<(u64, u64, Time)>,
    /// Whether the last write to the journal failed.
    pub journal_failing: watch::Sender<bool>,
}

struct State {
    center: Center,
    streams: HashMap<Session, (Responses, oneshot::Sender<Refusal>)>,
}

impl Engine {
    pub fn new(model: Model, start: Option<Time>, settings: Settings, saved: Saved) -> Self {
        let center = Center::new(
            Now { steady: Duration::ZERO, unix: unix_now() },
            model.into(),
            start,
            settings,
            saved,
        );
        Self {
            state: Mutex::new(State { center, streams: HashMap::new() }),
            epoch: Instant::now(),
            commit_due: Notify::new(),
            work_due: Notify::new(),
            changes: watch::Sender::default(),
            journal_failing: watch::Sender::default(),
        }
    }

    /// Calls on the center, and then carries out whatever it has to say.
    pub fn with<T>(&self, call: impl FnOnce(&mut Center, Now) -> T) -> T {
        self.locked(|state, now| call(&mut state.center, now))
    }

    /// Opens a node's session. The receiver learns why the center ends it.
    pub fn greet(
        &self,
        hello: &Hello,
        responses: Responses,
    ) -> Result<(Session, oneshot::Receiver<Refusal>), Refusal> {
        self.locked(|state, now| {
            let session = state.center.handle_hello(now, hello)?;
            let (close, closed) = oneshot::channel();
            state.streams.insert(session, (responses, close));
            Ok((session, closed))
        })
    }

    pub fn part(&self, session: Session) {
        self.locked(|state, _| {
            state.streams.remove(&session);
            state.center.handle_disconnected(session);
        });
    }

    fn locked<T>(&self, call: impl FnOnce(&mut State, Now) -> T) -> T {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Now { steady: self.epoch.elapsed(), unix: unix_now() };
        let result = call(&mut state, now);
        state.deliver();
        let center = &mut state.center;
        if center.has_commit() {
            self.commit_due.notify_one();
        }
        if center.has_work(now) {
            self.work_due.notify_one();
        }
        let marks = (center.revision(), center.durable_revision(), center.settled_before());
        self.changes.send_if_modified(|old| std::mem::replace(old, marks) != marks);
        let notices: Vec<_> = std::iter::from_fn(|| center.poll_notice()).collect();
        drop(state);
        for notice in notices {
            if notice.is_routine() {
                tracing::info!("{notice}")
            } else {
                tracing::warn!("{notice}")
            }
        }
        result
    }

    pub async fn tick(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            self.with(Center::handle_tick);
        }
    }

    pub async fn work(self: Arc<Self>) {
        loop {
            self.work_due.notified().await;
            let Some((work, cheap)) = self.with(|center, now| {
                let work = center.poll_work(now)?;
                let cheap = is_cheap(center.model(), work.size());
                Some((work, cheap))
            }) else {
                continue;
            };
            let done = if cheap { Ok(work.run()) } else { spawn_blocking(|| work.run()).await };
            let Ok(done) = done else { return };
            self.with(|center, now| center.handle_done(now, done));
        }
    }

    /// A commit that fails, as on a full disk, is tried again until it succeeds.
    pub async fn write(self: Arc<Self>, mut journal: Journal) {
        loop {
            self.commit_due.notified().await;
            let Some(mut commit) = self.with(|center, _| center.poll_commit()) else { continue };
            loop {
                let attempt = spawn_blocking(move || (journal.commit(&commit), journal, commit));
                let Ok((result, back, same)) = attempt.await else { return };
                (journal, commit) = (back, same);
                match (&result, self.journal_failing.send_replace(result.is_err())) {
                    (Err(error), false) => {
                        tracing::error!("{error}; nothing is acknowledged until it can be written")
                    }
                    (Ok(()), true) => tracing::info!("the data directory can be written again"),
                    _ => {}
                }
                if result.is_ok() {
                    break;
                }
                sleep(RETRY).await;
            }
            self.with(Center::handle_committed);
        }
    }
}

/// Whether so many events can be replayed without holding up other tasks.
pub(super) fn is_cheap(model: &Model, events: usize) -> bool {
    let dynamics = model.dynamics();
    // Stepwise dynamics take longer the longer a gap is.
    let invariant = dynamics.mapping.is_linear()
        && dynamics.mapping.is_constant()
        && dynamics.noise.is_constant();
    invariant
        && dynamics.matrix_noise.is_empty()
        && (events + 4) * model.sensors().len() * model.size() <= INLINE_WORK
}

impl State {
    fn deliver(&mut self) {
        while let Some((session, outgoing)) = self.center.poll_outgoing() {
            let refusal = match (outgoing, self.streams.get(&session)) {
                (Outgoing::Close(refusal), _) => refusal,
                (Outgoing::Send(message), Some((responses, _))) => {
                    // Newer guidance will follow, so it must not crowd out acknowledgements.
                    let is_spare = matches!(message, Downlink::Guidance(_))
                        && responses.capacity() < responses.max_capacity() / 2;
                    if is_spare || responses.try_send(Ok(message.into())).is_ok() {
                        continue;
                    }
                    self.center.handle_disconnected(session);
                    Refusal::Silent
                }
                (Outgoing::Send(_), None) => continue,
            };
            if let Some((_, close)) = self.streams.remove(&session) {
                close.send(refusal).ok();
            }
        }
    }
}
