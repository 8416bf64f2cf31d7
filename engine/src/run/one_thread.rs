//! A run on one thread, with two shortcuts for a single filter of an only target.
//!
//! A small filter's step costs less than making an [`Epoch`](crate::Epoch) of each reading and a [`Row`] of each
//! estimate. So an only source's readings are filtered where they are, and a row that needs no more than the
//! filter's belief is given as [just that](Sink::plain_row).

use millman_estimation::{Fusion, Model, Target, Time};

use super::{
    Sink, Step, Visitor,
    filtering::{Delivery, Worker},
};
use crate::{Epochs, Row, cursor::Cursor};

pub(super) struct OneThread<'a, 'b, S> {
    worker: Worker<'a>,
    delivery: &'a mut Delivery<'b, S>,
    /// Whether each time of a reading has a row.
    has_rows: bool,
    /// Whether there is one request, which asks for the present state alone.
    may_be_plain: bool,
    /// An earlier row, which has what all plain rows share.
    template: Option<Row>,
}

/// Gives the row for a time, if it is plain, and says whether it was.
#[inline(always)]
fn give_plain<S: Sink>(
    model: &Model,
    fusion: &Fusion,
    time: Time,
    template: &mut Option<Row>,
    sink: &mut S,
) -> Result<bool, S::Error> {
    let Some(row) = template.as_mut().filter(|_| fusion.time() == time) else { return Ok(false) };
    let Some(belief) = fusion.plain_belief(model) else { return Ok(false) };
    row.estimate.time = time;
    row.health.iter_mut().enumerate().for_each(|(sensor, health)| *health = fusion.health(sensor));
    sink.plain_row(row, belief).map(|()| true)
}

impl<'a, 'b, S: Sink> OneThread<'a, 'b, S> {
    pub fn new(worker: Worker<'a>, delivery: &'a mut Delivery<'b, S>, has_rows: bool) -> Self {
        let may_be_plain = matches!(worker.requests, [own] if own.lead.is_zero() && own.costs.is_empty() && !own.sensor_errors);
        Self { worker, delivery, has_rows, may_be_plain, template: None }
    }

    /// True if it has given the only target's row for a time.
    fn try_plain_row(&mut self, time: Time) -> Result<bool, S::Error> {
        let Worker { targets, newest, requests, .. } = &mut self.worker;
        if self.template.is_none() && targets.single_filter().is_some() {
            let row = targets.row(&Target::default(), (*newest, time), &requests[0]);
            self.template = row.ok().filter(|row| row.estimate.caveats.is_empty());
        }
        let Some((model, filter)) = targets.single_filter() else { return Ok(false) };
        give_plain(model, filter.fusion, time, &mut self.template, self.delivery.sink)
    }

    /// Filters a sensor's readings up to `until` and gives their rows, as far as the first row that is not plain.
    /// It gives that row's time.
    fn filter_while_plain(
        &mut self,
        (sensor, source): (usize, &mut Cursor),
        until: Time,
    ) -> Result<Option<Time>, S::Error> {
        let Self { worker: Worker { targets, newest, .. }, delivery, template, .. } = self;
        let Some((model, mut filter)) = targets.single_filter() else { return Ok(None) };
        while let Some(reading) =
            source.reading().filter(|reading| (*newest..=until).contains(&reading.time))
        {
            *newest = reading.time;
            if delivery.intake.admits(sensor, reading) {
                filter.absorb(model, sensor, reading, &mut |remark| delivery.intake.remark(remark));
            }
            delivery.pass_notes();
            source.advance();
            let is_due = self.has_rows && source.time() != Some(*newest);
            if is_due && !give_plain(model, filter.fusion, *newest, template, delivery.sink)? {
                return Ok(Some(*newest));
            }
        }
        Ok(None)
    }
}

impl<S: Sink> Visitor<S::Error> for OneThread<'_, '_, S> {
    fn visit(&mut self, step: &mut Step) -> Result<(), S::Error> {
        match step {
            Step::Readings(epoch, _) => {
                self.delivery.intake.admit(&mut epoch.readings);
                self.delivery.pass_notes();
            }
            Step::Row(_, time, _) if self.may_be_plain && self.try_plain_row(*time)? => {
                return Ok(());
            }
            Step::Row(..) | Step::Probe(..) => {}
        }
        self.worker.perform(step, self.delivery)
    }

    fn take_readings(&mut self, epochs: &mut Epochs, until: Time) -> Result<(), S::Error> {
        while let Some(source) = epochs.only_source()
            && let Some(time) = self.filter_while_plain(source, until)?
        {
            self.visit(&mut Step::Row(Target::default(), time, false))?;
        }
        Ok(())
    }
}
