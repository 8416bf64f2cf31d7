//! A center together with its callers, as a function of what they have said and in what order.
//!
//! A center on its own applies each input as it comes. Centers that share a journal apply them in
//! the order of its log, and at its times, so that all take the same reports and settle alike.

mod entry;
mod image;

use std::collections::VecDeque;

use millman_estimation::{Action, Time};
use millman_link::{Batch, Hello};

use millman_engine::center::{
    Center, Now, Outgoing, Partitions, QueryError, Refusal, Saved, Session, Settings,
};
use millman_records::{format1, stored_as};
use millman_storage::Cause;

pub use self::{
    entry::{EntryBuilder, Followed, LogMessage, PendingInput, Progress},
    image::{Image, ImageReader, ImageWriter},
};
use crate::journal::{Roster, parse_stored};

/// A center needs some model, even before a log has given it one.
const PLACEHOLDER: &str = "[state]\nnames = ['x']\nmean = 0\ncovariance = 1\n[dynamics]\nmodel = 'random-walk'\nnoise = 1\n\
                           [[sensor]]\nname = 'none'\nmodel = 'position'\nnoise = 1\n";

pub enum Input {
    Hello(Hello),
    Batch(Batch),
    /// The caller's stream has ended.
    Disconnect,
    Act(String, Action),
    /// A center has started. Its scenario and its settings then hold for all.
    Configure(Configuration),
}

#[derive(Clone)]
pub struct Configuration {
    pub scenario: String,
    pub settings: Settings,
    /// The sensors to retire. `None`, in an older log, for all that the scenario lacks.
    pub retire: Option<Vec<String>>,
}

/// One call to one center's process.
#[derive(Clone, Copy, PartialEq)]
pub struct Caller {
    /// Random, and new with each process.
    pub origin: u64,
    /// The partitions that the process fuses.
    pub partitions: Partitions,
    pub ticket: u64,
}

pub enum Reply {
    Stream(Outgoing),
    /// From when the action holds, and the revision that has it.
    Acted(Result<(Time, u64), QueryError>),
    Configured(Result<(), Cause>),
}

pub struct Replica {
    pub center: Center,
    shared: Shared,
    replies: VecDeque<(Caller, Reply)>,
}

/// What replicas have in common beside their centers.
#[derive(Clone, Default)]
struct Shared {
    progress: Progress,
    /// Who is at the other end of each session.
    callers: Vec<(Session, Caller)>,
    roster: Roster,
    /// The text of the last configuration.
    scenario: String,
}

impl Replica {
    pub fn new(center: Center) -> Self {
        Self { center, shared: Shared::default(), replies: VecDeque::new() }
    }

    /// One at the start of a shared log, whose first configuration will give it a model. It fuses no partition yet.
    pub fn unconfigured() -> Result<Self, Cause> {
        let model = parse_stored(PLACEHOLDER)?.model;
        let mut center =
            Center::new(Now::default(), model.into(), None, Settings::default(), Saved::default());
        center.restrict(Partitions::NONE);
        Ok(Self::new(center))
    }

    /// One that stands for the first message of a new log, with all that a center had from another journal.
    pub(crate) fn restored(roster: Roster, center: Center) -> Result<Self, Cause> {
        let mut shared = Shared { scenario: roster.latest()?.text, roster, ..Shared::default() };
        shared.progress.position = 1;
        Ok(Self { shared, ..Self::new(center) })
    }

    pub(crate) fn into_parts(self) -> (Roster, Center) {
        (self.shared.roster, self.center)
    }

    pub fn progress(&self) -> &Progress {
        &self.shared.progress
    }

    pub fn apply(&mut self, now: Now, caller: Caller, input: Input) {
        let callers = &mut self.shared.callers;
        let index = callers.iter().position(|(_, other)| *other == caller);
        match (input, index) {
            (Input::Hello(hello), _) => match self.center.handle_hello(now, &hello) {
                Ok(session) => callers.push((session, caller)),
                Err(refusal) => {
                    self.replies.push_back((caller, Reply::Stream(Outgoing::Close(refusal))))
                }
            },
            (Input::Batch(batch), Some(index)) => {
                self.center.handle_batch(now, callers[index].0, batch)
            }
            (Input::Disconnect, Some(index)) => {
                self.center.handle_disconnected(callers.swap_remove(index).0)
            }
            // Its hello may have been lost, and then it would wait for good.
            (Input::Batch(_), None) => self.hang_up(caller),
            (Input::Disconnect, None) => {}
            (Input::Act(sensor, action), _) => {
                let acted = self
                    .center
                    .handle_action(now, &sensor, action)
                    .map(|time| (time, self.center.ledger().revision));
                self.replies.push_back((caller, Reply::Acted(acted)));
            }
            (Input::Configure(configuration), _) => {
                let configured = self.configure(now, configuration);
                self.replies.push_back((caller, Reply::Configured(configured)));
            }
        }
    }

    /// Ends a caller's stream, so that its node calls again and resumes from what was acknowledged.
    fn hang_up(&mut self, caller: Caller) {
        if let Some(index) = self.shared.callers.iter().position(|(_, other)| *other == caller) {
            self.center.handle_disconnected(self.shared.callers.swap_remove(index).0);
        }
        self.replies.push_back((caller, Reply::Stream(Outgoing::Close(Refusal::Silent))));
    }

    fn configure(
        &mut self,
        now: Now,
        Configuration { scenario: text, settings, retire }: Configuration,
    ) -> Result<(), Cause> {
        let (scenario, mut roster) = (parse_stored(&text)?, self.shared.roster.clone());
        let model =
            roster.reconcile(&scenario, retire.as_deref(), self.center.ledger().retirement())?;
        if self.shared.roster.is_empty() {
            let partitions = self.center.partitions();
            self.center =
                Center::new(now, model.into(), scenario.start, settings, Saved::default());
            self.center.restrict(partitions);
        } else {
            self.center.reconfigure(&model, settings);
        }
        (self.shared.roster, self.shared.scenario) = (roster, text);
        Ok(())
    }

    pub fn poll_reply(&mut self) -> Option<(Caller, Reply)> {
        while let Some((session, outgoing)) = self.center.poll_outgoing() {
            let callers = &mut self.shared.callers;
            let Some(index) = callers.iter().position(|(other, _)| *other == session) else {
                continue;
            };
            let (_, caller) = if matches!(outgoing, Outgoing::Close(_)) {
                callers.swap_remove(index)
            } else {
                callers[index]
            };
            return Some((caller, Reply::Stream(outgoing)));
        }
        self.replies.pop_front()
    }
}

stored_as!(struct Configuration => format1::Configuration { scenario, settings, retire });
stored_as!(struct Caller => format1::Caller { origin, partitions, ticket });
stored_as!(struct Shared => format1::Shared { progress, callers as lines, roster, scenario });
