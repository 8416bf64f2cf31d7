//! What a sample says about a log's columns, and how that turns a row into a reading.

use std::sync::Arc;

use millman_estimation::{Reading, Time, Vector, limits};

use super::{
    Landmarks, LogSpec, clock::Clock, header::Header, number, own_noise::OwnNoise, records::Cells,
};

pub(super) struct Layout {
    /// `None` if the rows of a live stream bring no time, and are stamped as they arrive.
    time: Option<(Column, Clock)>,
    /// The index of the column that names the target.
    target: Option<usize>,
    /// `None` for a component that the log lacks.
    values: Vec<Option<Column>>,
    noise: Option<(OwnNoise, Vec<Column>)>,
    /// The index of the column that names a landmark, which gives the first known values.
    landmarks: Option<(usize, Arc<Landmarks>)>,
    /// The other known values.
    known: Vec<Column>,
    width: usize,
}

pub(super) struct Column {
    index: usize,
    pub label: String,
    decimal: char,
}

impl Layout {
    /// `untimed` rows have values only. Every guess adds a note.
    pub fn detect(
        spec: &LogSpec,
        header: &Header,
        landmarks: Option<Arc<Landmarks>>,
        untimed: bool,
        notes: &mut Vec<String>,
    ) -> Result<Self, String> {
        let target = spec
            .target_column
            .as_ref()
            .map(|name| header.target_column(name, untimed))
            .transpose()?;
        let time = (!untimed).then(|| header.time_column(spec, target, notes)).transpose()?;
        let find_all = |names: &[String], key| {
            names.iter().map(|name| header.find(name, key)).collect::<Result<Vec<_>, _>>()
        };
        let noise = OwnNoise::of(spec)
            .map(|(way, key, names)| find_all(names, key).map(|columns| (way, columns)))
            .transpose()?;
        let known = find_all(spec.known_in_rows(landmarks.as_deref()), "known")?;
        let landmark = spec
            .landmarks
            .as_ref()
            .map(|(name, _)| header.find(name, "landmark_column"))
            .transpose()?;
        let taken: Vec<_> = time
            .iter()
            .chain(noise.iter().flat_map(|(_, columns)| columns))
            .chain(&known)
            .copied()
            .collect();
        let values = header.value_columns(
            spec,
            &[&taken, target.as_slice(), landmark.as_slice()].concat(),
            notes,
        )?;
        if values.len() > limits::READING_SIZE {
            return Err(format!(
                "its {} columns are past the limit of {}",
                values.len(),
                limits::READING_SIZE
            ));
        }
        let used: Vec<_> = values.iter().flatten().chain(&taken).copied().collect();
        let column = |index| {
            let decimal = spec.decimal.map_or_else(|| decimal_mark(header, index, &used), Ok)?;
            Ok::<_, String>(Column { index, label: header.label(index), decimal })
        };
        let clock = |index| {
            let sample: Vec<_> = header.data.iter().map(|cells| cells.get(index)).collect();
            Ok::<_, String>((column(index)?, Clock::choose(spec, &sample)?))
        };
        let columns =
            |indices: Vec<usize>| indices.into_iter().map(column).collect::<Result<_, _>>();
        let layout = Self {
            time: time.map(clock).transpose()?,
            target,
            values: values
                .into_iter()
                .map(|index| index.map(column).transpose())
                .collect::<Result<_, _>>()?,
            noise: noise
                .map(|(way, indices)| columns(indices).map(|columns| (way, columns)))
                .transpose()?,
            landmarks: landmark.zip(landmarks),
            known: columns(known)?,
            width: header.width(),
        };
        notes.extend(layout.doubt_about_time(spec));
        Ok(layout)
    }

    fn doubt_about_time(&self, spec: &LogSpec) -> Option<String> {
        let (column, clock) = self.time.as_ref()?;
        let label = column.label.to_lowercase();
        let mut words = label.split(|letter: char| !letter.is_alphabetic());
        match clock {
            Clock::Date(_) => Some(format!(
                "each time is read as {}; `time_format` can say otherwise",
                clock.describe()
            )),
            Clock::Numeric(_)
                if spec.time_unit.is_none()
                    && words.any(|word| ["ms", "us", "µs", "ns", "millis"].contains(&word)) =>
            {
                Some(format!(
                    "`{}` is read as seconds, in spite of its name; `time_unit` can say otherwise",
                    column.label
                ))
            }
            _ => None,
        }
    }

    /// The name of the time column, and how it is read.
    pub fn time(&self) -> Option<(&str, String)> {
        self.time.as_ref().map(|(column, clock)| (column.label.as_str(), clock.describe()))
    }

    /// The name of each component's column.
    pub fn labels(&self) -> Vec<Option<String>> {
        self.values.iter().map(|column| Some(column.as_ref()?.label.clone())).collect()
    }

    pub fn has_decimal_commas(&self) -> bool {
        self.values.iter().flatten().any(|column| column.decimal == ',')
    }

    /// The error says why the row is of no use.
    pub fn read(
        &self,
        spec: &LogSpec,
        cells: &Cells,
        now: impl FnOnce() -> Time,
    ) -> Result<Reading, String> {
        if cells.len() > self.width && cells.width() > self.width {
            return Err(format!(
                "it has {} cells, but the log has {} columns",
                cells.width(),
                self.width
            ));
        }
        let time = match &self.time {
            Some((column, clock)) => clock.read(cells.get(column.index), column.decimal)?,
            None => now(),
        };
        let time =
            time.nanos().checked_add(spec.time_offset.nanos()).ok_or("its time is out of range")?;
        let mut reading = Reading::new(Time::from_nanos(time), Vector::zeros(self.values.len()));
        if let Some(column) = self.target {
            reading.target = cells.get(column).parse().map_err(|error| format!("{error}"))?;
            if reading.target.is_unnamed() {
                return Err("it names no target".into());
            }
        }
        for (component, column) in self.values.iter().enumerate() {
            match column.as_ref().map(|column| column.read(cells)).transpose()?.flatten() {
                Some(value) => reading.values[component] = value,
                None => reading.missing |= 1 << component,
            }
        }
        for &(component, (slope, offset)) in &spec.scalings {
            reading.values[component] = slope * reading.values[component] + offset;
        }
        if let Some((frame, north, east)) = &spec.geodetic {
            if reading.has(*north) && reading.has(*east) {
                let local = frame.to_local(reading.values[*north], reading.values[*east]);
                (reading.values[*east], reading.values[*north]) =
                    local.ok_or("its latitude or longitude is out of range")?;
            } else {
                reading.missing |= 1 << north | 1 << east;
            }
        }
        if reading.degrees() == 0 {
            return Err("it has no value".into());
        }
        if let Some((way, columns)) = &self.noise {
            way.read(columns, cells, &mut reading)?;
        }
        if spec.known_columns.is_empty() {
            return Ok(reading);
        }
        let place = self
            .landmarks
            .as_ref()
            .map(|(column, landmarks)| landmarks.place(cells.get(*column)))
            .transpose()?;
        let own = self.known.iter().map(|column| {
            column
                .read(cells)?
                .ok_or_else(|| format!("its known column `{}` is missing", column.label))
        });
        let known: Vector = place
            .iter()
            .flat_map(|place| place.iter().copied().map(Ok))
            .chain(own)
            .collect::<Result<_, _>>()?;
        Ok(reading.with_known(known))
    }
}

impl Column {
    /// `None` if the value is missing.
    pub fn read(&self, cells: &Cells) -> Result<Option<f64>, String> {
        let cell = cells.get(self.index);
        match number::parse(cell, self.decimal) {
            Some(value) if value.abs() <= limits::INPUT_MAGNITUDE => Ok(Some(value)),
            _ if number::is_missing(cell) => Ok(None),
            Some(_) => {
                Err(format!("its `{}` is {cell:.40}, which is infinite or too large", self.label))
            }
            None => Err(format!("its `{}` is `{cell:.40}`, which is not a number", self.label)),
        }
    }
}

/// The mark that this column's cells prove, or else the one that the other used columns do.
fn decimal_mark(header: &Header, column: usize, used: &[usize]) -> Result<char, String> {
    let cells = |column| {
        header
            .data
            .iter()
            .map(move |cells| cells.get(column))
            .filter(|cell| number::is_number(cell))
    };
    let proven = |column| cells(column).find_map(number::evident_mark);
    let elsewhere = used.iter().find_map(|&other| proven(other));
    let open = cells(column).find(|cell| cell.contains([',', '.']));
    match (proven(column), open, elsewhere) {
        (Some(mark), ..) => Ok(mark),
        (None, None, _) => Ok(elsewhere.unwrap_or('.')),
        (None, Some(cell), _) if cell.contains(elsewhere.unwrap_or('.')) => {
            Ok(elsewhere.unwrap_or('.'))
        }
        (None, Some(cell), _) => Err(format!(
            "`{cell}` in `{}` could have a decimal mark or a thousands separator: set `decimal` to \",\" or \".\"",
            header.label(column)
        )),
    }
}
