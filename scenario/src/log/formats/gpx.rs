//! GPX, as one row for each point of its tracks. Waypoints and routes are plans, and no readings.

use std::io::{BufRead, Read, Take};

use quick_xml::{
    Reader,
    events::{BytesStart, Event},
};

use super::Line;

pub(super) const COLUMNS: &str = "time,latitude,longitude,altitude,speed,course,hdop,satellites";
/// The element of each column. The latitude and the longitude are attributes.
const ELEMENTS: [&str; 8] = ["time", "lat", "lon", "ele", "speed", "course", "hdop", "sat"];
/// Bytes in one tag, or in the text between two.
const LONGEST: u64 = 1 << 20;

pub(super) fn is_start(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(4096)]);
    text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']).starts_with('<')
        && (text.contains("<gpx") || text.contains(":gpx "))
}

pub(super) struct Points {
    /// `None` after an error.
    reader: Option<Reader<Take<Box<dyn BufRead + Send>>>>,
    line: usize,
}

impl Points {
    pub fn new(bytes: Box<dyn BufRead + Send>) -> Self {
        Self { reader: Some(Reader::from_reader(bytes.take(LONGEST))), line: 1 }
    }
}

impl Iterator for Points {
    type Item = Line;

    fn next(&mut self) -> Option<Line> {
        let (mut bytes, mut point, mut column) = (Vec::new(), None::<(usize, [String; 8])>, None);
        loop {
            self.line += bytes.drain(..).filter(|&byte| byte == b'\n').count();
            let reader = self.reader.as_mut()?;
            reader.get_mut().set_limit(LONGEST);
            let is_point = |name: &str| name == "trkpt";
            let complete = match (reader.read_event_into(&mut bytes), &mut point) {
                (Ok(Event::Start(tag)), _) if is_point(tag.local_name().as_ref()) => {
                    point = Some((self.line, cells(&tag)));
                    continue;
                }
                (Ok(Event::Empty(tag)), _) if is_point(tag.local_name().as_ref()) => {
                    (self.line, cells(&tag))
                }
                (Ok(Event::End(tag)), Some(point)) if is_point(tag.local_name().as_ref()) => {
                    std::mem::take(point)
                }
                (Ok(Event::Start(tag)), Some((_, cells))) => {
                    column = ELEMENTS
                        .iter()
                        .position(|name| *name == tag.local_name().as_ref())
                        .filter(|&own| cells[own].is_empty());
                    continue;
                }
                (Ok(Event::Text(text)), Some((_, cells))) => {
                    column.take().into_iter().for_each(|own| cells[own] = cell(&text));
                    continue;
                }
                (Ok(Event::Eof), None) if reader.get_ref().limit() > 0 => return None,
                (Ok(Event::Eof) | Err(_), _) => {
                    self.reader = None;
                    return Some((self.line, Err("it is cut off or is not well-formed XML, so nothing from here on is read".into())));
                }
                _ => {
                    column = None;
                    continue;
                }
            };
            self.line += bytes.iter().filter(|&&byte| byte == b'\n').count();
            let (line, cells) = complete;
            return Some((
                line,
                if cells[0].is_empty() {
                    Err("its point has no time".into())
                } else {
                    Ok(cells.join(","))
                },
            ));
        }
    }
}

fn cells(point: &BytesStart) -> [String; 8] {
    ELEMENTS.map(|name| {
        point.try_get_attribute(name).ok().flatten().map_or(String::new(), |own| cell(&own.value))
    })
}

/// What would split a cell is replaced, so that the value is refused and not misread.
fn cell(text: &str) -> String {
    text.trim()
        .chars()
        .take(64)
        .map(|letter| if ",\"".contains(letter) || letter.is_control() { '?' } else { letter })
        .collect()
}
