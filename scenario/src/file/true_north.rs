//! Velocities and headings against true north, which is the frame's north only on the origin's meridian.

use millman_estimation::Turn;

use super::{
    field::{Field, Parsed},
    term::{ONE, Term, number},
};
use crate::Frame;

/// How the true axes lie at a place in the frame.
pub(super) struct TrueAxes {
    /// East and north, in radii of the Earth.
    place: [Term; 2],
    /// γ, from the frame's north anticlockwise to true north.
    convergence: Term,
    /// sin c / c, by which the frame's lengths across the line to the origin are too long.
    shrinking: Term,
}

impl TrueAxes {
    /// On a sphere, at the angle c from an origin of latitude φ, with A = (1 − cos c)/c² and B = sin c / c:
    /// tan γ = e·k / (cos φ − n·k), where k = nA cos φ + B sin φ. The series hold to 1000 km and beyond.
    pub fn at(frame: &Frame, metres: [Term; 2]) -> Self {
        let place = metres.map(|coordinate| coordinate * number(frame.radius().recip()));
        let ([east, north], (sin, cos)) = (&place, frame.latitude.to_radians().sin_cos());
        let squared = east * east + north * north;
        let (bulge, shrinking) =
            (number(0.5) - &squared / number(24.0), ONE - squared / number(6.0));
        let lean = north * bulge * number(cos) + &shrinking * number(sin);
        let convergence = (east * &lean).atan2(&(number(cos) - north * lean));
        Self { place, convergence, shrinking }
    }

    /// An angle from the frame's east as one from true east.
    fn angle(&self, angle: &Term, turn: Turn) -> Term {
        angle - &self.convergence * number(turn.0 / Turn::RADIANS.0)
    }

    /// A velocity on the frame's axes as one on the true axes.
    fn velocity(&self, velocity: [&Term; 2]) -> [Term; 2] {
        let outward = (&self.place[0] * velocity[0] + &self.place[1] * velocity[1]) / number(6.0);
        let [east, north] =
            [0, 1].map(|axis| &self.shrinking * velocity[axis] + &outward * &self.place[axis]);
        let (sin, cos) = self.convergence.sin_cos();
        [&cos * &east + &sin * &north, cos * north - sin * east]
    }

    /// Turns the listed components. Those that are no angles come in pairs of east and north.
    pub fn turn(
        &self,
        field: &Field,
        listed: &[usize],
        turns: &[Option<Turn>],
        terms: &mut [Term],
    ) -> Parsed<()> {
        let velocities: Vec<_> =
            listed.iter().copied().filter(|&component| turns[component].is_none()).collect();
        let (pairs, rest) = velocities.as_chunks();
        field.require(
            rest.is_empty(),
            "must list angles, and velocities in pairs of east and north",
        )?;
        for &[east, north] in pairs {
            [terms[east], terms[north]] = self.velocity([&terms[east], &terms[north]]);
        }
        for (component, turn) in
            listed.iter().filter_map(|&component| Some((component, turns[component]?)))
        {
            terms[component] = self.angle(&terms[component], turn);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::file::term::state;

    #[test]
    fn a_true_velocity_is_that_of_two_close_places_on_the_ellipsoid() {
        use geographiclib_rs::{Geodesic, InverseGeodesic};
        for (latitude, east, north) in
            [(63.0, 2e5, 1e3), (-40.0, -3e5, 6e5), (0.0, 7e5, -5e5), (89.0, 3e5, 4e5)]
        {
            let frame = Frame::new(latitude, 10.0);
            let (from, to) =
                (frame.to_geodetic(&[east, north]), frame.to_geodetic(&[east + 3.0, north + 4.0]));
            let (metres, azimuth, _, _): (f64, f64, f64, f64) =
                Geodesic::wgs84().inverse(from.0, from.1, to.0, to.1);
            let velocity =
                TrueAxes::at(&frame, [state(0), state(1)]).velocity([&number(3.0), &number(4.0)]);
            let [ve, vn] = velocity.map(|term| term.0.value(&[east, north], 0.0));
            let (sin, cos) = azimuth.to_radians().sin_cos();
            assert!(
                (ve - metres * sin).hypot(vn - metres * cos) < 1e-3,
                "{ve}, {vn} at {latitude}"
            );
        }
    }
}
