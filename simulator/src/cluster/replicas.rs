//! Centers that share a journal, and that journal.

use std::time::Duration;

use millman_center::replica::{
    Caller, Configuration, EntryBuilder, ImageReader, Input, LogMessage, PendingInput, Replica,
    Reply,
};
use millman_engine::center::{Center, Ledger, Now, Outgoing, Partitions};

use super::{Bug, Cluster, HostFaultKind, SimulatedEvent, host_fault::Process, link::LinkEvent};

/// Bytes in one message. They are few, so that batches are split.
const CAPACITY: usize = 16 << 10;
/// A center with nothing to say appends a message this often.
const TICK: Duration = Duration::from_millis(200);
/// A center whose own messages do not come back within this turns its nodes away.
const STALL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct SharedJournal {
    /// Empty if there is only one center.
    replicas: Vec<Option<ReplicaHost>>,
    log: Vec<LogMessage>,
    /// Each partition's image, all of one position.
    checkpoint: Vec<Vec<u8>>,
    /// The scenario's text.
    scenario: String,
    /// The replica that was last asked.
    asked: usize,
}

struct ReplicaHost {
    replica: Replica,
    origin: u64,
    builder: EntryBuilder,
    is_appending: bool,
    is_configured: bool,
    /// When it last appended a message, last applied one, and last applied one of its own.
    appended: Duration,
    followed: Duration,
    echoed: Duration,
}

pub(super) enum JournalStep {
    /// The message reaches the log.
    Store(Vec<u8>),
    /// Its center learns that.
    Acknowledge,
    /// A center reads the log up to this position.
    Follow(usize),
}

impl JournalStep {
    pub fn is_write(&self) -> bool {
        matches!(self, Self::Store(_))
    }
}

impl SharedJournal {
    pub fn new(replicas: usize, scenario: &str) -> Self {
        Self {
            replicas: (0..replicas).map(|_| None).collect(),
            scenario: scenario.into(),
            ..Self::default()
        }
    }

    pub fn is_used(&self) -> bool {
        !self.replicas.is_empty()
    }

    /// A replica as of the checkpoint.
    fn restore(&self) -> Option<Replica> {
        let read = |bytes: &Vec<u8>| {
            let mut reader = ImageReader::default();
            reader.feed(bytes).and_then(|()| reader.finish()).ok()
        };
        let mut replica = self
            .checkpoint
            .first()
            .map_or_else(|| Replica::unconfigured().ok(), |first| Some(read(first)?.replica))?;
        for partition in Partitions::ALL.iter() {
            let image = self.checkpoint.get(partition as usize);
            replica.center.adopt(
                partition,
                image.map_or(Some(Vec::new()), |bytes| Some(read(bytes)?.tracks))?,
            );
        }
        Some(replica)
    }
}

impl ReplicaHost {
    /// The log's clock runs on between its messages.
    fn now(&self, present: Duration) -> Now {
        let now = self.replica.progress().now();
        Now { steady: now.steady + (present - self.followed), ..now }
    }
}

impl Cluster {
    /// The replica that the numbered fault of the center strikes.
    pub(super) fn replica_of(&self, fault: usize) -> usize {
        fault % self.journal.replicas.len().max(1)
    }

    /// One whose checkpoint cannot be read stays down, and then the run does not finish.
    pub(super) fn start_replica(&mut self, index: usize) {
        let Some(mut replica) =
            self.journal.replicas[index].is_none().then(|| self.journal.restore()).flatten()
        else {
            return;
        };
        for stored in &self.journal.log[replica.progress().position as usize..] {
            replica.follow(stored);
            while replica.poll_reply().is_some() || replica.center.poll_notice().is_some() {}
        }
        let (origin, now) = (self.random.bits(), self.queue.now());
        let builder = EntryBuilder::new(origin, Partitions::ALL, CAPACITY);
        self.journal.replicas[index] = Some(ReplicaHost {
            replica,
            origin,
            builder,
            is_appending: false,
            is_configured: false,
            appended: now,
            followed: now,
            echoed: now,
        });
        let settings =
            millman_engine::center::Settings { durable: false, ..self.conditions.center.clone() };
        let configuration = Configuration {
            scenario: self.journal.scenario.clone(),
            settings,
            retire: Some(Vec::new()),
        };
        self.submit(index, u64::MAX, Input::Configure(configuration));
    }

    /// Half the time it has just written a checkpoint.
    pub(super) fn kill_replica(&mut self, index: usize) {
        let Some(mut host) = self.journal.replicas[index].take() else { return };
        if host.is_configured && self.random.unit() < 0.5 {
            let partitions = Partitions::ALL.iter().take(if self.model.targets().is_some() {
                usize::MAX
            } else {
                1
            });
            self.journal.checkpoint = partitions
                .map(|partition| {
                    host.replica.image(partition).chunk(usize::MAX).unwrap_or_default()
                })
                .collect();
        }
        self.reset_links_of(index);
    }

    fn reset_links_of(&mut self, index: usize) {
        for sensor in 0..self.links.len() {
            if self.links[sensor].replica == index {
                self.reset(sensor);
            }
        }
    }

    /// Whether it takes calls.
    pub(super) fn is_ready(&self, index: usize) -> bool {
        let host = self.journal.replicas[index].as_ref();
        host.is_some_and(|host| host.is_configured && self.queue.now() <= host.echoed + STALL)
    }

    /// Calls on the next replica that answers.
    pub(super) fn with_replica<T>(
        &mut self,
        call: impl FnOnce(&mut Center, Now) -> T,
    ) -> Option<T> {
        let count = self.journal.replicas.len();
        let answers = |&index: &usize| {
            self.journal.replicas[index].as_ref().is_some_and(|host| host.is_configured)
                && self.paused_until(Process::Center(index)).is_none()
        };
        self.journal.asked =
            (1..=count).map(|step| (self.journal.asked + step) % count).find(answers)?;
        let host = self.journal.replicas[self.journal.asked].as_mut()?;
        let now = host.now(self.queue.now());
        Some(call(&mut host.replica.center, now))
    }

    /// Each running replica's ledger, once it has read the whole log.
    pub fn ledgers(&mut self) -> Vec<Ledger> {
        (0..self.journal.replicas.len())
            .for_each(|index| self.follow(index, self.journal.log.len()));
        self.journal
            .replicas
            .iter()
            .flatten()
            .map(|host| host.replica.center.ledger().clone())
            .collect()
    }

    pub(super) fn submit(&mut self, index: usize, ticket: u64, input: Input) {
        if let Some(host) = &mut self.journal.replicas[index] {
            host.builder.push(PendingInput {
                ticket,
                at: host.now(self.queue.now()).steady,
                input,
            });
            self.append(index);
        }
    }

    pub(super) fn tick_replicas(&mut self) {
        for index in 0..self.journal.replicas.len() {
            if self.paused_until(Process::Center(index)).is_none() {
                self.append(index);
                if !self.is_ready(index) {
                    self.reset_links_of(index);
                }
            }
        }
    }

    /// Sends a center's next message, once its last is acknowledged.
    fn append(&mut self, index: usize) {
        let now = self.queue.now();
        let is_due = |host: &&mut ReplicaHost| {
            !host.is_appending && (!host.builder.is_empty() || now >= host.appended + TICK)
        };
        let Some(host) = self.journal.replicas[index].as_mut().filter(is_due) else { return };
        (host.is_appending, host.appended) = (true, now);
        let event = SimulatedEvent::Journal(
            index,
            host.origin,
            JournalStep::Store(host.builder.build().into()),
        );
        let delay = self.latency();
        self.queue.after(delay, event);
    }

    pub(super) fn on_journal(&mut self, index: usize, origin: u64, step: JournalStep) {
        match (step, self.journal.replicas[index].as_mut().filter(|host| host.origin == origin)) {
            // A message outlives its sender.
            (JournalStep::Store(bytes), host) => {
                let is_lost = host.is_some_and(|host| host.is_configured)
                    && self.struck_until(HostFaultKind::LostMessages, None).is_some();
                let copies = if is_lost {
                    0
                } else {
                    1 + usize::from(self.random.unit() < self.conditions.duplication)
                };
                (0..copies).for_each(|_| self.store(&bytes));
                let delay = self.latency();
                self.queue
                    .after(delay, SimulatedEvent::Journal(index, origin, JournalStep::Acknowledge));
            }
            (JournalStep::Acknowledge, Some(host)) => {
                host.is_appending = false;
                self.append(index);
            }
            (JournalStep::Follow(position), Some(_)) => self.follow(index, position),
            (_, None) => {}
        }
    }

    fn store(&mut self, bytes: &[u8]) {
        let position = self.journal.log.len() + 1;
        self.journal.log.push(LogMessage {
            position: position as u64,
            time: self.now().unix,
            bytes: bytes.to_vec().into(),
        });
        for index in 0..self.journal.replicas.len() {
            if let Some(origin) = self.journal.replicas[index].as_ref().map(|host| host.origin) {
                let delay = self.latency();
                self.queue.after(
                    delay,
                    SimulatedEvent::Journal(index, origin, JournalStep::Follow(position)),
                );
            }
        }
    }

    /// Applies the log up to a position, and carries out whatever the replica then has to say.
    fn follow(&mut self, index: usize, position: usize) {
        let (Some(host), present) = (&mut self.journal.replicas[index], self.queue.now()) else {
            return;
        };
        let mut replies = Vec::new();
        for stored in self
            .journal
            .log
            .get(host.replica.progress().position as usize..position)
            .unwrap_or_default()
        {
            let is_missed = self.conditions.bug == Some(Bug::MissedMessages)
                && index == 1
                && stored.position % 100 == 0;
            let followed = match is_missed {
                true => {
                    host.replica.follow(&LogMessage { bytes: Default::default(), ..stored.clone() })
                }
                false => host.replica.follow(stored),
            };
            host.followed = present;
            if followed.is_some_and(|followed| followed.origin == host.origin) {
                host.echoed = present;
            }
            replies.extend(std::iter::from_fn(|| host.replica.poll_reply()));
        }
        let (now, origin, center) = (host.now(present), host.origin, &mut host.replica.center);
        while let Some(work) = center.poll_work(now) {
            center.handle_done(now, work.run());
        }
        while center.poll_notice().is_some() {}
        replies.extend(std::iter::from_fn(|| host.replica.poll_reply()));
        replies.retain(|(caller, _)| caller.origin == origin);
        host.is_configured |=
            replies.iter().any(|(_, reply)| matches!(reply, Reply::Configured(Ok(()))));
        for (Caller { ticket, .. }, reply) in replies {
            let sensor = (0..self.links.len()).find(|&sensor| self.ticket(sensor) == ticket);
            match (sensor, reply) {
                (Some(sensor), Reply::Stream(Outgoing::Send(message))) => {
                    self.transmit(sensor, LinkEvent::Down(message))
                }
                (Some(sensor), Reply::Stream(Outgoing::Close(_))) => {
                    self.transmit(sensor, LinkEvent::Hangup)
                }
                _ => {}
            }
        }
    }
}
