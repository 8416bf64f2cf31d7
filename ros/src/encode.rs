//! The ROS 2 messages that carry an estimate.

/// A message in CDR.
#[derive(Clone, Debug)]
pub struct Encoded {
    /// Such as `nav_msgs/msg/Odometry`.
    pub type_name: &'static str,
    pub bytes: Vec<u8>,
}

/// A pose in a world frame, and a twist on the body's own axes.
#[derive(Clone, Debug)]
pub struct Odometry<'a> {
    /// Seconds and nanoseconds.
    pub stamp: (i32, u32),
    pub world_frame: &'a str,
    pub body_frame: &'a str,
    pub position: [f64; 3],
    /// x, y, z and w.
    pub orientation: [f64; 4],
    /// Of x, y, z, roll, pitch and yaw.
    pub pose_covariance: [[f64; 6]; 6],
    /// The velocity, then the turn rates.
    pub twist: [f64; 6],
    pub twist_covariance: [[f64; 6]; 6],
}

/// A place on the Earth.
#[derive(Clone, Debug)]
pub struct Fix<'a> {
    /// Seconds and nanoseconds.
    pub stamp: (i32, u32),
    pub body_frame: &'a str,
    /// Latitude, longitude, and the altitude or NaN.
    pub place: [f64; 3],
    /// In metres east, north and up.
    pub covariance: [[f64; 3]; 3],
}

impl Odometry<'_> {
    pub fn encode(&self) -> Encoded {
        self.frames(Cdr::default())
            .floats(self.pose_covariance.as_flattened())
            .floats(&self.twist)
            .floats(self.twist_covariance.as_flattened())
            .finish("nav_msgs/msg/Odometry")
    }

    /// Its pose as the only transform of a message for `/tf`.
    pub fn transform(&self) -> Encoded {
        self.frames(Cdr::default().put(1_u32.to_le_bytes())).finish("tf2_msgs/msg/TFMessage")
    }

    fn frames(&self, cdr: Cdr) -> Cdr {
        cdr.header(self.stamp, self.world_frame)
            .text(self.body_frame)
            .floats(&self.position)
            .floats(&self.orientation)
    }
}

impl Fix<'_> {
    pub fn encode(&self) -> Encoded {
        const STATUS_FIX: u8 = 0;
        const SERVICE_UNKNOWN: u16 = 0;
        const COVARIANCE_KNOWN: u8 = 3;
        Cdr::default()
            .header(self.stamp, self.body_frame)
            .put([STATUS_FIX])
            .put(SERVICE_UNKNOWN.to_le_bytes())
            .floats(&self.place)
            .floats(self.covariance.as_flattened())
            .put([COVARIANCE_KNOWN])
            .finish("sensor_msgs/msg/NavSatFix")
    }
}

/// A `std_msgs/String`.
pub fn text(text: &str) -> Encoded {
    Cdr::default().text(text).finish("std_msgs/msg/String")
}

/// A message's body, little-endian.
#[derive(Default)]
struct Cdr(Vec<u8>);

impl Cdr {
    /// A number is aligned to its own size.
    fn put<const N: usize>(mut self, bytes: [u8; N]) -> Self {
        self.0.resize(self.0.len().next_multiple_of(N), 0);
        self.0.extend(bytes);
        self
    }

    fn floats(self, values: &[f64]) -> Self {
        values.iter().fold(self, |cdr, value| cdr.put(value.to_le_bytes()))
    }

    fn text(self, text: &str) -> Self {
        let mut cdr = self.put((text.len() as u32 + 1).to_le_bytes());
        cdr.0.extend(text.bytes().chain([0]));
        cdr
    }

    fn header(self, (seconds, nanoseconds): (i32, u32), frame: &str) -> Self {
        self.put(seconds.to_le_bytes()).put(nanoseconds.to_le_bytes()).text(frame)
    }

    fn finish(self, type_name: &'static str) -> Encoded {
        Encoded { type_name, bytes: [&[0, 1, 0, 0], &self.0[..]].concat() }
    }
}
