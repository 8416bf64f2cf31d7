use geographiclib_rs::{DirectGeodesic, Geodesic, InverseGeodesic};
use millman_estimation::Turn;

/// A flat local frame on the WGS 84 ellipsoid: metres east and north of an origin.
///
/// It is the azimuthal equidistant projection, so distances and bearings from the origin are
/// exact, and others are within one part in 10⁵ up to 50 km out.
#[derive(Clone, Debug)]
pub struct Frame {
    pub(crate) latitude: f64,
    pub(crate) longitude: f64,
    /// Indices of the states that are metres east and north.
    pub(crate) states: (usize, usize),
}

impl Frame {
    /// A frame about an origin in degrees, whose first two states are east and north.
    pub fn new(latitude: f64, longitude: f64) -> Self {
        Self { latitude, longitude, states: (0, 1) }
    }

    /// The indices of the states that are metres east and north.
    pub fn states(&self) -> (usize, usize) {
        self.states
    }

    /// The ellipsoid's radius of curvature from east to west at the origin, in metres.
    pub(crate) fn radius(&self) -> f64 {
        let (ellipsoid, sin) = (Geodesic::wgs84(), self.latitude.to_radians().sin());
        let flattening = ellipsoid.flattening();
        ellipsoid.equatorial_radius() / (1.0 - flattening * (2.0 - flattening) * sin * sin).sqrt()
    }

    /// Whether the origin is so near latitude 0 and longitude 0 that a target may really be there.
    pub(crate) fn is_near_zero(&self) -> bool {
        self.latitude.hypot(Turn::DEGREES.wrap(self.longitude)) < 1.0
    }

    /// Roughly how many degrees true north is from the frame's north at a state.
    pub(crate) fn convergence(&self, state: &[f64]) -> f64 {
        let (sin, cos) = self.latitude.to_radians().sin_cos();
        let [east, north] = [self.states.0, self.states.1].map(|axis| state[axis] / self.radius());
        (east * sin).atan2(cos - north * sin).to_degrees()
    }

    /// Metres east and north, or `None` if the degrees are no place on Earth.
    pub fn to_local(&self, latitude: f64, longitude: f64) -> Option<(f64, f64)> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 360.0).then(|| {
            let (distance, azimuth, _, _): (f64, f64, f64, f64) =
                Geodesic::wgs84().inverse(self.latitude, self.longitude, latitude, longitude);
            let (east, north) = azimuth.to_radians().sin_cos();
            (distance * east, distance * north)
        })
    }

    /// The latitude and longitude of a state, in degrees.
    pub fn to_geodetic(&self, state: &[f64]) -> (f64, f64) {
        let (east, north) = (state[self.states.0], state[self.states.1]);
        Geodesic::wgs84().direct(
            self.latitude,
            self.longitude,
            east.atan2(north).to_degrees(),
            east.hypot(north),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn degrees_at_the_equator_have_their_known_lengths() {
        let frame = Frame::new(0.0, 179.5);
        let (east, north) = frame.to_local(0.0, -179.5).unwrap();
        assert!((east - 6_378_137.0_f64.to_radians()).abs() < 1e-6 && north.abs() < 1e-6);
        assert!((frame.to_local(1.0, 179.5).unwrap().1 - 110_574.389).abs() < 1e-3);
    }

    #[test]
    fn the_two_directions_undo_each_other() {
        let frame = Frame::new(63.44, 10.39);
        let (latitude, longitude) = frame.to_geodetic(&[-1234.5, 6789.0]);
        let (east, north) = frame.to_local(latitude, longitude).unwrap();
        assert!((east + 1234.5).hypot(north - 6789.0) < 1e-6);
    }
}
