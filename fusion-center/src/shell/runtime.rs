//! The state machine behind a lock, and the tasks that keep it going.
//!
//! The lock is held only for bookkeeping. Replays and disk writes happen outside it, so neither
//! a costly query nor a slow disk stalls ingestion.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use millman_engine::center::{Center, Now, Outgoing, Partitions, Refusal};
use millman_estimation::{Model, Time};
use millman_link::Downlink;
use millman_proto::{transport::unix_now, v1};
use tokio::{
    sync::{Notify, mpsc, oneshot, watch},
    task::spawn_blocking,
    time::{Instant, MissedTickBehavior},
};
use tonic::Status;

use crate::replica::{Caller, Input, PendingInput, Replica, Reply};

const TICK: Duration = Duration::from_millis(20);
/// Replays that are this small cost less than a change of thread: events times joint size.
const INLINE_WORK: usize = 4096;
/// So many events are worth a sync of their own, however recent the last one is.
const FULL_COMMIT: usize = 512;

pub(super) type Responses = mpsc::Sender<Result<v1::ReportResponse, Status>>;

pub(super) struct Runtime {
    state: Mutex<State>,
    /// A moment, and what the steady clock showed then. It has its own lock, so that reading the clock
    /// does not wait for the center.
    epoch: Mutex<(Instant, Duration)>,
    /// Tells this process from the others that share its journal.
    pub origin: u64,
    pub partitions: Partitions,
    tickets: AtomicU64,
    /// `None` unless the journal is shared.
    shared: Option<ClusterChannels>,
    pub commit_due: Notify,
    pub commit_full: Notify,
    work_due: Notify,
    /// The revision, the durable revision and the settled time, for whoever waits on them.
    pub changes: watch::Sender<(u64, u64, Time)>,
    /// Whether the journal cannot be written at present.
    pub journal_failing: watch::Sender<bool>,
}

/// The ways to the other centers.
pub(super) struct ClusterChannels {
    /// To the log.
    pub inputs: mpsc::Sender<PendingInput>,
    /// For a node at a center that does not fuse the target.
    pub guidance: mpsc::Sender<(Caller, Downlink)>,
}

struct State {
    replica: Replica,

    /// By ticket.
    calls: HashMap<u64, Call>,
}

struct Call {
    /// For all but the last reply, if it is a node's stream.
    responses: Option<Responses>,
    last: oneshot::Sender<Reply>,
}

/// An open call. Dropping it ends its session.
pub(super) struct CallHandle {
    runtime: Arc<Runtime>,
    ticket: u64,
    last: oneshot::Receiver<Reply>,
}

impl CallHandle {
    pub async fn send(&self, input: Input) -> Result<(), Status> {
        let Some(shared) = &self.runtime.shared else {
            self.runtime.apply(self.ticket, input);
            return Ok(());
        };
        tokio::select! {
            biased;
            status = self.runtime.cut_off() => Err(status),
            _ = shared.inputs.send(self.pending(input)) => Ok(()),
        }
    }

    fn pending(&self, input: Input) -> PendingInput {
        PendingInput { ticket: self.ticket, at: self.runtime.steady(), input }
    }

    /// The reply that ends it. `None` if the center has dropped it.
    pub async fn last(&mut self) -> Option<Reply> {
        (&mut self.last).await.ok()
    }
}

impl Drop for CallHandle {
    fn drop(&mut self) {
        self.runtime.locked(|state, _| state.calls.remove(&self.ticket));
        match &self.runtime.shared {
            // If there is no room, the session ends by its silence.
            Some(shared) => drop(shared.inputs.try_send(self.pending(Input::Disconnect))),
            None => self.runtime.apply(self.ticket, Input::Disconnect),
        }
    }
}

impl Runtime {
    pub fn new(
        replica: Replica,
        partitions: Partitions,
        shared: Option<ClusterChannels>,
    ) -> Arc<Self> {
        let epoch = (Instant::now(), replica.progress().now().steady);
        Arc::new(Self {
            state: Mutex::new(State { replica, calls: HashMap::new() }),
            epoch: Mutex::new(epoch),
            origin: rand::random(),
            partitions,
            tickets: AtomicU64::new(0),
            shared,
            commit_due: Notify::new(),
            commit_full: Notify::new(),
            work_due: Notify::new(),
            changes: watch::Sender::default(),
            journal_failing: watch::Sender::default(),
        })
    }

    /// Calls on the center, and then carries out whatever it has to say. What decides which
    /// reports are taken must go through a [`CallHandle`] instead.
    pub fn with<T>(&self, call: impl FnOnce(&mut Center, Now) -> T) -> T {
        self.locked(|state, now| call(&mut state.replica.center, now))
    }

    /// Calls on the replica, and sets the clock by the log if that has moved.
    pub fn with_replica<T>(&self, call: impl FnOnce(&mut Replica) -> T) -> T {
        self.locked(|state, _| {
            let position = state.replica.progress().position;
            let result = call(&mut state.replica);
            if state.replica.progress().position != position {
                *self.epoch.lock().unwrap_or_else(PoisonError::into_inner) =
                    (Instant::now(), state.replica.progress().now().steady);
            }
            result
        })
    }

    pub fn call(self: &Arc<Self>, responses: Option<Responses>) -> CallHandle {
        let (ticket, (sender, last)) =
            (self.tickets.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        self.locked(|state, _| state.calls.insert(ticket, Call { responses, last: sender }));
        CallHandle { runtime: self.clone(), ticket, last }
    }

    /// Ends every call, so that the nodes call again.
    pub fn end_calls(&self) {
        self.locked(|state, _| state.calls.clear());
    }

    /// Passes on what another center has for one of this one's nodes.
    pub fn relay(&self, ticket: u64, message: Downlink) {
        self.locked(|state, _| state.answer(ticket, Reply::Stream(Outgoing::Send(message))));
    }

    /// Waits until a shared journal is out of reach. A node may then do better at another center.
    pub async fn cut_off(&self) -> Status {
        if self.shared.is_none()
            || self.journal_failing.subscribe().wait_for(|&failing| failing).await.is_err()
        {
            std::future::pending::<()>().await;
        }
        Status::unavailable(
            "the journal is full, has no quorum or is out of reach, so nothing is acknowledged",
        )
    }

    fn steady(&self) -> Duration {
        let (moment, shown) = *self.epoch.lock().unwrap_or_else(PoisonError::into_inner);
        shown + moment.elapsed()
    }

    fn apply(&self, ticket: u64, input: Input) {
        let caller = Caller { origin: self.origin, partitions: self.partitions, ticket };
        self.locked(|state, now| state.replica.apply(now, caller, input));
    }

    fn locked<T>(&self, call: impl FnOnce(&mut State, Now) -> T) -> T {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Now { steady: self.steady(), unix: unix_now() };
        let result = call(&mut state, now);
        self.deliver(&mut state);

        let center = &mut state.replica.center;
        if center.has_commit() {
            self.commit_due.notify_one();
            if center.unwritten_events() >= FULL_COMMIT {
                self.commit_full.notify_one();
            }
        }
        if center.has_work(now) {
            self.work_due.notify_one();
        }
        let marks = (center.ledger().revision, center.durable_revision(), center.settled_before());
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

    fn deliver(&self, state: &mut State) {
        while let Some((caller, reply)) = state.replica.poll_reply() {
            match (reply, &self.shared) {
                (reply, _) if caller.origin == self.origin => state.answer(caller.ticket, reply),
                (Reply::Stream(Outgoing::Send(Downlink::Guidance(guidance))), Some(shared))
                    if !caller.partitions.has(&guidance.target) =>
                {
                    shared.guidance.try_send((caller, Downlink::Guidance(guidance))).ok();
                }
                _ => {}
            }
        }
    }

    /// A shared journal's messages mark the time, so that then this only looks for work.
    pub async fn tick(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            self.with(|center, now| self.shared.is_none().then(|| center.handle_tick(now)));
        }
    }

    /// One of these runs per core.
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
}

/// Whether so many events can be replayed without holding up other tasks.
pub(super) fn is_cheap(model: &Model, events: usize) -> bool {
    let dynamics = model.dynamics();
    // Stepwise dynamics take longer the longer a gap is.
    let invariant = dynamics.mapping.is_linear()
        && dynamics.mapping.is_constant()
        && dynamics.noise.is_constant();
    invariant
        && model.tracking().is_none()
        && model.modes().is_empty()
        && dynamics.matrix_noise.is_empty()
        && (events + 4) * model.sensors().len() * model.size() <= INLINE_WORK
}

impl State {
    fn answer(&mut self, ticket: u64, reply: Reply) {
        let last = match (reply, self.calls.get(&ticket).and_then(|call| call.responses.as_ref())) {
            (Reply::Stream(Outgoing::Send(message)), Some(responses)) => {
                // Newer guidance will follow, so it must not crowd out acknowledgements.
                let is_spare = matches!(message, Downlink::Guidance(_))
                    && responses.capacity() < responses.max_capacity() / 2;
                if is_spare || responses.try_send(Ok(message.into())).is_ok() {
                    return;
                }
                Reply::Stream(Outgoing::Close(Refusal::Silent))
            }
            (reply, _) => reply,
        };
        if let Some(call) = self.calls.remove(&ticket) {
            call.last.send(last).ok();
        }
    }
}
