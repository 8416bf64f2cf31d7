//! The trajectory format of the TUM RGB-D benchmark: `time x y z qx qy qz qw`.

use std::io::{self, Write};

use millman_scenario::{Pose, Scenario};

use super::{Row, TableWriter};
use crate::Outcome;

pub struct Tum<W> {
    out: W,
    pose: Pose,
}

impl<W> Tum<W> {
    pub fn new(out: W, scenario: &Scenario) -> Outcome<Self> {
        let why = "a TUM trajectory needs a position: name two states `x` and `y`, or give `dynamics.pose`";
        Ok(Self { out, pose: scenario.pose.clone().ok_or(why)? })
    }
}

impl<W: Write + Send> TableWriter for Tum<W> {
    fn write(&mut self, row: &Row) -> io::Result<()> {
        write!(self.out, "{}", row.time)?;
        let mut numbers =
            self.pose.position(&row.mean).into_iter().chain(self.pose.orientation(&row.mean));
        numbers.try_for_each(|number| write!(self.out, " {number:?}"))?;
        writeln!(self.out)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
