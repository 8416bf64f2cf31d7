//! GeoJSON and GPX. Both group points by target, so the whole run is held in memory.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use millman_estimation::Target;
use millman_scenario::{Frame, Scenario};
use serde_json::{Value, json};

use super::{Row, TableWriter};
use crate::Outcome;

pub struct Point {
    /// The row's, taken as Unix time.
    time: jiff::Timestamp,
    latitude: f64,
    longitude: f64,
    altitude: Option<f64>,
}

type Paths = BTreeMap<Target, Vec<Point>>;
type Writer = fn(&mut dyn Write, &Paths) -> io::Result<()>;

pub struct Map<W> {
    out: W,
    frame: Frame,
    /// The state of that name.
    altitude: Option<usize>,
    paths: Paths,
    writer: Writer,
}

impl<W> Map<W> {
    pub fn new(out: W, scenario: &Scenario, writer: Writer) -> Outcome<Self> {
        let frame = scenario
            .frame
            .clone()
            .ok_or("a map needs a [frame] table with the origin's latitude and longitude")?;
        let altitude = scenario.model.state().names.iter().position(|name| name == "altitude");
        Ok(Self { out, frame, altitude, paths: Paths::new(), writer })
    }
}

impl<W: Write + Send> TableWriter for Map<W> {
    fn write(&mut self, row: &Row) -> io::Result<()> {
        let (latitude, longitude) = self.frame.to_geodetic(&row.mean);
        let time =
            jiff::Timestamp::from_nanosecond(row.time.nanos().into()).map_err(io::Error::other)?;
        let point = Point {
            time,
            latitude,
            longitude,
            altitude: self.altitude.map(|state| row.mean[state]),
        };
        self.paths.entry(row.target.clone()).or_default().push(point);
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        (self.writer)(&mut self.out, &self.paths)?;
        self.out.flush()
    }
}

pub fn geojson(out: &mut dyn Write, paths: &Paths) -> io::Result<()> {
    let place = |point: &Point| {
        Value::from_iter([point.longitude, point.latitude].into_iter().chain(point.altitude))
    };
    let feature = |(target, points): (&Target, &Vec<Point>)| {
        // A line needs two points.
        let geometry = match &points[..] {
            [only] => json!({"type": "Point", "coordinates": place(only)}),
            _ => {
                json!({"type": "LineString", "coordinates": points.iter().map(place).collect::<Value>()})
            }
        };
        let times: Value = points.iter().map(|point| point.time.to_string()).collect();
        json!({"type": "Feature", "properties": {"name": target.as_str(), "times": times}, "geometry": geometry})
    };
    writeln!(
        out,
        "{}",
        json!({"type": "FeatureCollection", "features": paths.iter().map(feature).collect::<Value>()})
    )
}

pub fn gpx(out: &mut dyn Write, paths: &Paths) -> io::Result<()> {
    writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    writeln!(
        out,
        r#"<gpx version="1.1" creator="Millman" xmlns="http://www.topografix.com/GPX/1/1">"#
    )?;
    for (target, points) in paths {
        writeln!(
            out,
            "<trk><name>{}</name><trkseg>",
            quick_xml::escape::partial_escape(target.as_str())
        )?;
        for Point { time, latitude, longitude, altitude } in points {
            let altitude =
                altitude.map(|altitude| format!("<ele>{altitude:.3}</ele>")).unwrap_or_default();
            writeln!(
                out,
                r#"<trkpt lat="{latitude:.9}" lon="{longitude:.9}">{altitude}<time>{time}</time></trkpt>"#
            )?;
        }
        writeln!(out, "</trkseg></trk>")?;
    }
    writeln!(out, "</gpx>")
}
