//! A place in a source's readings.

use millman_estimation::{Reading, Time};
use millman_scenario::{PlainTable, SpoolReader};

use crate::{Error, Readings, Source};

pub(crate) struct Cursor {
    /// What comes next. `None` at the end.
    head: Option<Result<(usize, Reading), Error>>,
    rest: Rest,
}

enum Rest {
    Readings(Readings),
    /// With the head's row. Each row overwrites the head, which is quicker than making a reading of it.
    Table(PlainTable, usize),
    /// Its readings overwrite the head too.
    Spool(SpoolReader),
}

impl Cursor {
    pub fn open(source: &dyn Source) -> Result<Self, Error> {
        if let Some(mut spool) = source.spooled() {
            let head = spool.next().map(|first| Ok(first?));
            return Ok(Self { head, rest: Rest::Spool(spool) });
        }
        let mut readings = source.readings()?;
        let head = readings.next();
        let rest = source
            .plain_table()
            .map_or(Rest::Readings(readings), |table| Rest::Table(table.clone(), 0));
        Ok(Self { head, rest })
    }

    /// The next reading, unless the source has ended or failed.
    #[inline]
    pub fn reading(&self) -> Option<&Reading> {
        self.head.as_ref()?.as_ref().ok().map(|(_, reading)| reading)
    }

    /// That of the next reading. A source that has failed is earliest, so that its error comes out.
    #[inline]
    pub fn time(&self) -> Option<Time> {
        self.head.as_ref().map(|head| head.as_ref().map_or(Time::MIN, |(_, reading)| reading.time))
    }

    /// Passes over the next reading.
    #[inline(always)]
    pub fn advance(&mut self) {
        match (&mut self.rest, &mut self.head) {
            (Rest::Readings(readings), head) => *head = readings.next(),
            (Rest::Table(table, row), head) => {
                *row += 1;
                head.take_if(|head| {
                    !head.as_mut().is_ok_and(|(_, reading)| table.overwrite(*row, reading))
                });
            }
            (Rest::Spool(spool), Some(Ok(head))) => match spool.overwrite(head) {
                Ok(true) => {}
                Ok(false) => self.head = None,
                Err(error) => self.head = Some(Err(error.into())),
            },
            (Rest::Spool(_), head) => *head = None,
        }
    }

    /// The next reading if it is of this time, or the source's failure.
    #[inline]
    pub fn take_of(&mut self, time: Time) -> Result<Option<Reading>, Error> {
        if self.head.is_none() || self.reading().is_some_and(|reading| reading.time != time) {
            return Ok(None);
        }
        if let Rest::Readings(readings) = &mut self.rest {
            let head = std::mem::replace(&mut self.head, readings.next());
            return Ok(head.transpose()?.map(|(_, reading)| reading));
        }
        if let Some(Err(error)) = self.head.take_if(|head| head.is_err()) {
            return Err(error);
        }
        let reading = self.reading().cloned();
        self.advance();
        Ok(reading)
    }
}
