//! Messages that are a JSON object or plain values, as MQTT devices send them.

use std::{collections::BTreeMap, sync::Arc};

use millman_estimation::{Reading, Time};
use serde_json::value::RawValue;

use super::NO_SCANS;
use crate::{
    Columns, Landmarks, LogSpec,
    log::{
        header::{Header, TIME_NAMES, fold},
        layout::Layout,
        number,
        records::Cells,
    },
};

/// Bytes in a message.
const SIZE_LIMIT: usize = 1 << 16;
/// Objects and arrays within each other. Deeper ones are not looked into.
const DEPTH_LIMIT: usize = 8;
/// Fields of a message. Any more are not looked at.
const FIELD_LIMIT: usize = 4096;

/// Each field's path and text.
type Fields = Vec<(String, String)>;

/// Turns each message into a row with the columns that the scenario implies.
pub struct PayloadReader {
    spec: LogSpec,
    /// The time, the target if there are many, the values, and the rest.
    names: Vec<String>,
    /// If the scenario names no columns: the states that the values read, and then the first message's fields.
    hints: Option<Vec<Option<String>>>,
    /// Whether the scenario names the field of the time.
    names_time: bool,
    landmarks: Option<Arc<Landmarks>>,
    /// The first usable message settles it.
    layout: Option<Layout>,
}

impl PayloadReader {
    /// The error says why the sensor cannot be read from such messages.
    pub fn new(given: &LogSpec) -> Result<Self, String> {
        if given.has_scans {
            return Err(NO_SCANS.into());
        }
        let (landmarks, values) =
            (given.landmarks().map_err(|why| why.to_string())?, given.columns.labels());
        let names = given.implied_header(values.clone(), landmarks.as_deref());
        let hints = match &given.columns {
            Columns::Count(hints) => Some(hints.clone()),
            _ => None,
        };
        let spec = LogSpec {
            columns: Columns::Named(values),
            time_column: Some(names[0].clone()),
            decimal: given.decimal.or(Some('.')),
            ..given.clone()
        };
        Ok(Self {
            spec,
            names,
            hints,
            names_time: given.time_column.is_some(),
            landmarks,
            layout: None,
        })
    }

    /// Whether the messages bring no time, and are stamped as they arrive.
    pub fn stamps_rows(&self) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.time().is_none())
    }

    /// `target` is the one that the topic names, if any. The error says why the message is of no use.
    pub fn read(
        &mut self,
        payload: &[u8],
        target: Option<&str>,
        now: Time,
    ) -> Result<Reading, String> {
        if payload.len() > SIZE_LIMIT {
            return Err(format!("it is past the limit of {SIZE_LIMIT} bytes"));
        }
        let text = str::from_utf8(payload)
            .ok()
            .map(|text| text.trim_matches(|own: char| own.is_whitespace() || own == '\0'));
        let is_binary = |letter: char| letter.is_control() && !letter.is_whitespace();
        let text = text
            .filter(|text| !text.contains(is_binary))
            .ok_or("it is binary, and neither JSON nor plain values")?;
        let target = target.filter(|_| self.spec.target_column.is_some());
        let row = if text.starts_with('{') {
            self.row_of_object(text, target)
        } else {
            self.row_of_values(text, target)
        }?;
        let is_untimed = row[0].is_none();
        if is_untimed && (self.names_time || self.layout.is_some() && !self.stamps_rows()) {
            return Err(format!("it has no `{}`", self.names[0]));
        }
        if !is_untimed && self.stamps_rows() {
            return Err("it has a time, and the first message had none".into());
        }
        let mut cells = Cells::default();
        row.iter()
            .skip(is_untimed.into())
            .for_each(|cell| cells.push(cell.as_deref().unwrap_or_default()));
        if let Some(layout) = &mut self.layout {
            return layout.read(&self.spec, &cells, || now);
        }
        let header = Header { names: self.names[is_untimed.into()..].into(), data: &[&cells] };
        let mut layout = Layout::detect(
            &self.spec,
            &header,
            self.landmarks.clone(),
            is_untimed,
            &mut Vec::new(),
        )?;
        let reading = layout.read(&self.spec, &cells, || now)?;
        self.layout = Some(layout);
        Ok(reading)
    }

    /// Values in the order of the names, of which the time and a target that the topic names are left out.
    fn row_of_values(
        &self,
        text: &str,
        target: Option<&str>,
    ) -> Result<Vec<Option<String>>, String> {
        let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        let is_delimiter = |&mark: &char| text.contains(mark) && Some(mark) != self.spec.decimal;
        let cells = match self
            .spec
            .delimiter
            .map(char::from)
            .or([';', '\t', '|', ','].into_iter().find(is_delimiter))
        {
            Some(delimiter) if delimiter != ' ' => Vec::from_iter(text.split(delimiter)),
            _ => text.split_whitespace().collect(),
        };
        let mut row =
            Vec::from_iter(cells.iter().map(|cell| Some(cell.trim().trim_matches('"').to_owned())));
        let wanted = &self.names[1 + usize::from(target.is_some())..];
        match row.len().checked_sub(wanted.len()) {
            Some(0) => row.insert(0, None),
            Some(1) => {}
            _ => {
                return Err(format!(
                    "it has {} values, and needs {}, which may follow a time",
                    row.len(),
                    wanted.len()
                ));
            }
        }
        if let Some(target) = target {
            row.insert(1, Some(target.into()));
        }
        Ok(row)
    }

    fn row_of_object(
        &mut self,
        text: &str,
        target: Option<&str>,
    ) -> Result<Vec<Option<String>>, String> {
        let mut fields = Fields::new();
        let object =
            serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
        flatten(object, "", 0, &mut fields);
        let find = |name: &str| {
            let exact = fields.iter().position(|(path, _)| path == name);
            exact.or_else(|| fields.iter().position(|(path, _)| fold(path) == fold(name)))
        };
        let mut places = Vec::from_iter(self.names.iter().map(|name| find(name)));
        if !self.names_time {
            places[0] = TIME_NAMES.into_iter().chain(["ts"]).find_map(find);
        }
        let first = 1 + usize::from(self.spec.target_column.is_some());
        let values = first..first + self.spec.columns.names().map_or(0, <[_]>::len);
        if let Some(hints) = self.hints.clone() {
            let is_free = |place: &usize| {
                !places.contains(&Some(*place)) && number::is_number(&fields[*place].1)
            };
            let only = Some(Vec::from_iter((0..fields.len()).filter(is_free)))
                .filter(|free| free.len() == 1 && hints.len() == 1);
            let hinted: Option<Vec<_>> = hints.iter().map(|hint| find(hint.as_ref()?)).collect();
            let found = hinted.or(only.filter(|_| self.layout.is_none()));
            // Later messages must have the same fields, or another quantity would be taken for this one.
            if let Some(found) = &found {
                self.hints =
                    Some(found.iter().map(|&place| Some(fields[place].0.clone())).collect());
            }
            places.splice(
                values.clone(),
                found.map_or(vec![None; hints.len()], |own| own.into_iter().map(Some).collect()),
            );
        }
        if places[values].iter().all(Option::is_none) {
            let paths =
                Vec::from_iter(fields.iter().map(|(path, _)| path.escape_debug().to_string()));
            return Err(format!(
                "it has none of the sensor's `columns` among its fields, which are `{:.600}`",
                paths.join("`, `")
            ));
        }
        let mut row =
            Vec::from_iter(places.into_iter().map(|place| Some(fields[place?].1.clone())));
        if let Some(target) = target {
            row[1].get_or_insert_with(|| target.into());
        }
        Ok(row)
    }
}

/// Gives the leaves paths such as `gps.lat` and `ranges[2]`. Their raw text keeps all the digits of a time.
fn flatten(value: &RawValue, path: &str, depth: usize, fields: &mut Fields) {
    let text = value.get();
    if depth > DEPTH_LIMIT || fields.len() >= FIELD_LIMIT {
        return;
    }
    if let Ok(object) = serde_json::from_str::<BTreeMap<String, &RawValue>>(text) {
        let dot = if path.is_empty() { "" } else { "." };
        object.iter().for_each(|(key, inner)| {
            flatten(inner, &format!("{path}{dot}{key:.100}"), depth + 1, fields)
        });
    } else if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(text) {
        items.iter().enumerate().for_each(|(index, inner)| {
            flatten(inner, &format!("{path}[{index}]"), depth + 1, fields)
        });
    } else {
        fields.push((path.into(), serde_json::from_str(text).unwrap_or_else(|_| text.into())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time::from_nanos(7);

    fn reader(columns: Columns, target_column: Option<&str>) -> PayloadReader {
        let mut spec = LogSpec::new("", columns);
        spec.target_column = target_column.map(str::to_owned);
        PayloadReader::new(&spec).unwrap()
    }

    fn named() -> Columns {
        Columns::Named(vec!["gps.x".into(), "ranges[1]".into()])
    }

    #[test]
    fn every_form_of_a_message_gives_the_same_reading() {
        for (payload, topic) in [
            (
                r#"{"ts": 1700000000.000000001, "id": "van", "gps": {"x": 1.5}, "ranges": [9, -2]}"#,
                Some("other"),
            ),
            (
                r#"{"Time": "2023-11-14T22:13:20.000000001Z", "gps": {"x": "1.5"}, "ranges": [9, -2]}"#,
                Some("van"),
            ),
            ("1700000000.000000001,van,1.5,-2\n", None),
            ("1700000000.000000001 1.5 -2", Some("van")),
            ("[1700000000.000000001, 1.5, -2]", Some("van")),
        ] {
            let reading = reader(named(), Some("id")).read(payload.as_bytes(), topic, NOW).unwrap();
            assert_eq!(
                (reading.time.nanos(), reading.target.as_str(), &reading.values[..]),
                (1_700_000_000_000_000_001, "van", &[1.5, -2.0][..])
            );
        }
    }

    #[test]
    fn an_only_value_needs_no_name_and_is_stamped() {
        for payload in ["21.5", r#"{"temperature": 21.5, "unit": "C"}"#] {
            let mut reader = reader(Columns::Count(vec![None]), None);
            let reading = reader.read(payload.as_bytes(), Some("hall"), NOW).unwrap();
            assert_eq!((reading.time, reading.values[0], reader.stamps_rows()), (NOW, 21.5, true));
            assert!(
                reader.read(br#"{"battery": 87}"#, None, NOW).unwrap_err().contains("`battery`")
            );
        }
    }

    #[test]
    fn a_bad_message_says_why_and_settles_nothing() {
        let mut reader = reader(named(), None);
        for (payload, why) in [
            (&b"\x01\xff"[..], "binary"),
            (b"{\"a\": ", "not JSON"),
            (b"{\"a\": 1, \"b\": [2]}", "which are `a`, `b[0]`"),
            (b"1,2,3,4", "has 4 values, and needs 2"),
            (b"on,off", "not a number"),
        ] {
            assert!(reader.read(payload, None, NOW).unwrap_err().contains(why), "{why}");
        }
        assert_eq!(
            reader.read(b"{\"time\": 3, \"gps\": {\"x\": 1}}", None, NOW).unwrap().missing,
            2
        );
        assert_eq!(reader.read(b"1,2", None, NOW).unwrap_err(), "it has no `time`");
    }
}
