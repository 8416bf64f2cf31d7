//! What a sample says about a log's columns, and how that turns a row into a reading.

use std::sync::Arc;

use millman_estimation::{Reading, Time, Vector, limits};

use super::{
    Landmarks, LogSpec, Mark, Numbers, Rollover, Wrap,
    clock::{Clock, Stamp},
    formats::numbers,
    header::Header,
    number,
    own_noise::OwnNoise,
    plain::PlainTable,
    records::Cells,
    scans,
    zone::Zone,
};
use crate::composed;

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
    /// The name of every column, read or not.
    pub header: Vec<String>,
    rollover: Rollover,
    zone: Option<Zone>,
}

pub(super) struct Column {
    index: usize,
    pub label: String,
    decimal: char,
    /// What else stands for a missing value.
    marks: Vec<Mark>,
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
        if untimed && spec.has_scans {
            return Err(
                "its rows have no times, which are what tells one scan from the next".into()
            );
        }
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
        for name in spec.missing.columns() {
            header.find(name, "missing")?;
        }
        let used: Vec<_> = values.iter().flatten().chain(&taken).copied().collect();
        let column = |index| {
            let decimal = spec.decimal.map_or_else(|| decimal_mark(header, index, &used), Ok)?;
            let label = header.label(index);
            Ok::<_, String>(Column { index, marks: spec.missing.of(&label), label, decimal })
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
            header: (0..header.width()).map(|column| header.label(column)).collect(),
            rollover: Rollover::new(spec),
            zone: spec.time_zone.clone().map(Zone::new),
        };
        if layout.zone.is_some()
            && !header.data.is_empty()
            && matches!(layout.time, Some((_, Clock::Numeric(_))))
        {
            return Err(
                "its times are numbers, which have no `time_zone`: shift them with `time_offset`"
                    .into(),
            );
        }
        notes.extend(layout.doubt_about_time(spec, header));
        Ok(layout)
    }

    fn doubt_about_time(&self, spec: &LogSpec, header: &Header) -> Option<String> {
        let (column, clock) = self.time.as_ref()?;
        let label = column.label.to_lowercase();
        let mut words = label.split(|letter: char| !letter.is_alphabetic());
        match clock {
            Clock::Date(_) => Some(format!(
                "each time is read as {}; `time_format` can say otherwise",
                clock.describe()
            )),
            Clock::Numeric(_) if spec.time_unit.is_none() && column.holds_serial_days(header) => {
                Some(format!(
                    "`{}` is read as seconds, but looks like a spreadsheet's dates: if it is, set `time_unit = \"serial-days\"`",
                    column.label
                ))
            }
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

    pub fn clock(&self) -> Option<&Clock> {
        self.time.as_ref().map(|(_, clock)| clock)
    }

    /// The name of each component's column.
    pub fn labels(&self) -> Vec<Option<String>> {
        self.values.iter().map(|column| Some(column.as_ref()?.label.clone())).collect()
    }

    /// Whether it needs nothing of a row but its [numbers](Cells::number).
    pub fn reads_only_numbers(&self) -> bool {
        matches!(self.time, Some((_, Clock::Numeric(_))))
            && self.target.is_none()
            && self.noise.is_none()
            && self.landmarks.is_none()
            && self.values.iter().flatten().chain(&self.known).all(|column| column.marks.is_empty())
    }

    /// What [`Layout::read`] would make of each row of a table, if that is nothing but its numbers.
    pub fn plain_table(&self, spec: &LogSpec, numbers: &Numbers) -> Option<PlainTable> {
        let is_as_it_stands = self.reads_only_numbers()
            && !spec.has_scans
            && spec.known_columns.is_empty()
            && spec.scalings.is_empty()
            && spec.geodetic.is_none()
            && !matches!(spec.time_wrap, Wrap::Every(_));
        let (time, clock) =
            self.time.as_ref().filter(|_| is_as_it_stands && !self.values.is_empty())?;
        let column = |column: &Column| numbers.columns.get(column.index).cloned();
        let values = self.values.iter().map(|own| column(own.as_ref()?)).collect::<Option<_>>()?;
        let (stamps, offset) = (column(time)?, spec.time_offset.nanos());
        let mut times = Vec::with_capacity(stamps.len());
        for &number in stamps.iter() {
            times.push(Time::from_nanos(
                stamp_of(number, clock).ok()?.time.nanos().checked_add(offset)?,
            ));
        }
        PlainTable::new(times, values)
    }

    pub fn has_decimal_commas(&self) -> bool {
        self.values.iter().flatten().any(|column| column.decimal == ',')
    }

    /// The error says why the row is of no use.
    pub fn read(
        &mut self,
        spec: &LogSpec,
        cells: &Cells,
        now: impl FnOnce() -> Time,
    ) -> Result<Reading, String> {
        match spec.has_scans {
            true => self.read_values(spec, cells, now).and_then(scans::of_row),
            false => self.read_values(spec, cells, now),
        }
    }

    fn read_values(
        &mut self,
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
            Some((column, clock)) => {
                let Stamp { time, is_local } = column.stamp(clock, cells)?;
                let time = self.rollover.unwrapped(time)?;
                self.zone
                    .as_mut()
                    .filter(|_| is_local)
                    .map_or(Ok(time), |zone| zone.instant(time))?
            }
            None => now(),
        };
        let time =
            time.nanos().checked_add(spec.time_offset.nanos()).ok_or("its time is out of range")?;
        let mut reading = Reading::new(Time::from_nanos(time), Vector::zeros(self.values.len()));
        if let Some(column) = self.target {
            reading.target =
                composed(&cells.get(column).parse().map_err(|error| format!("{error}"))?);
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
            // Receivers write 0, 0 for "no fix".
            let is_null = reading.values[*north] == 0.0
                && reading.values[*east] == 0.0
                && !frame.is_near_zero();
            if reading.has(*north) && reading.has(*east) && !is_null {
                let local = frame.to_local(reading.values[*north], reading.values[*east]);
                (reading.values[*east], reading.values[*north]) =
                    local.ok_or("its latitude or longitude is out of range")?;
            } else {
                let was_read = reading.has(*north) && reading.has(*east);
                reading.missing |= 1 << north | 1 << east;
                if was_read && reading.degrees() == 0 {
                    return Err(
                        "its latitude and longitude are both 0, which receivers write for no value"
                            .into(),
                    );
                }
            }
        }
        if reading.degrees() == 0 && !spec.has_scans {
            return Err("it has no value".into());
        }
        if let Some((way, columns)) = &self.noise
            && !(spec.may_lack_noise && cells.get(columns[0].index).is_empty())
        {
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
    /// Whether its numbers are days from 1982 to 2064 that differ by whole seconds, and not by round fractions.
    fn holds_serial_days(&self, header: &Header) -> bool {
        let days: Vec<_> = header
            .data
            .iter()
            .filter_map(|cells| number::parse(cells.get(self.index), self.decimal))
            .collect();
        let is_whole = |value: f64, slack| (value - value.round()).abs() < slack;
        let steps = || days.windows(2).map(|pair| pair[1] - pair[0]).filter(|&step| step != 0.0);
        let are_seconds = steps().any(|step| !is_whole(step * 1e3, 1e-3))
            && (steps().all(|step| is_whole(step * 86_400.0, 0.1))
                || steps().all(|step| step.abs() < 1e-4));
        !days.is_empty()
            && days.iter().all(|day| (30_000.0..60_000.0).contains(day))
            && (are_seconds || self.label.to_lowercase().contains("dat"))
    }

    #[inline]
    fn stamp(&self, clock: &Clock, cells: &Cells) -> Result<Stamp, String> {
        match cells.number(self.index) {
            Some(number) => stamp_of(number, clock),
            None => clock.read(cells.get(self.index), self.decimal),
        }
    }

    /// `None` if the value is missing.
    #[inline]
    pub fn read(&self, cells: &Cells) -> Result<Option<f64>, String> {
        let cell = cells.get(self.index);
        match cells.number(self.index).or_else(|| number::parse(cell, self.decimal)) {
            Some(value) if self.marks.is_empty() && value.abs() <= limits::INPUT_MAGNITUDE => {
                Ok(Some(value))
            }
            value => self.read_unusual(cell, value),
        }
    }

    fn read_unusual(&self, cell: &str, value: Option<f64>) -> Result<Option<f64>, String> {
        match value {
            _ if self.marks.iter().any(|mark| mark.matches(cell, value)) => Ok(None),
            Some(value) if value.abs() <= limits::INPUT_MAGNITUDE => Ok(Some(value)),
            _ if number::is_missing(cell) => Ok(None),
            Some(_) => {
                Err(format!("its `{}` is {cell:.40}, which is infinite or too large", self.label))
            }
            None => Err(format!("its `{}` is `{cell:.40}`, which is not a number", self.label)),
        }
    }
}

/// The time that a number's text would give.
#[inline]
fn stamp_of(number: f64, clock: &Clock) -> Result<Stamp, String> {
    match clock {
        Clock::Numeric(unit) if let Some(time) = numbers::time(number, *unit) => {
            Ok(Stamp { time, is_local: false })
        }
        _ => clock.read(&numbers::text(number), '.'),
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
        (None, Some(cell), _) => {
            Err(number::ask_for_mark(&format!("`{cell}` in `{}`", header.label(column))))
        }
    }
}
