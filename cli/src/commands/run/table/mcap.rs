//! MCAP with ROS 2 messages, as Foxglove and `ros2 bag play` read it.

use std::io::{self, Write};

use millman_ros::Recorder;
use millman_scenario::Scenario;

use super::{Row, TableWriter};
use crate::{Outcome, ros_messages::RosMessages};

pub struct Mcap<W: Write> {
    recorder: Recorder<W>,
    messages: RosMessages,
}

impl<W: Write> Mcap<W> {
    pub fn new(out: W, scenario: &Scenario) -> Outcome<Self> {
        Ok(Self { messages: RosMessages::new(scenario)?, recorder: Recorder::new(out)? })
    }
}

impl<W: Write + Send> TableWriter for Mcap<W> {
    fn write(&mut self, row: &Row) -> io::Result<()> {
        let messages = self.messages.of(row).map_err(io::Error::other)?;
        let time = row.time.nanos().unsigned_abs();
        messages.iter().try_for_each(|(topic, message)| self.recorder.write(topic, time, message))
    }

    fn finish(&mut self) -> io::Result<()> {
        self.recorder.finish()
    }
}
