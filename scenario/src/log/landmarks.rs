//! Tables of landmarks or anchors, whose entries a row may name in place of giving their coordinates.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
};

use millman_estimation::{Vector, limits};

use super::{
    LogSpec,
    header::fold,
    number,
    records::{Cells, Splitter, is_comment},
};
use crate::{LogError, text};

/// Bytes in a file of landmarks.
const LENGTH: usize = 16 << 20;

/// Where a scenario lists them. A file is read only when readings are, so a center does not need it.
#[derive(Clone, Debug)]
pub(crate) enum LandmarkTable {
    Listed(Arc<Landmarks>),
    File(PathBuf),
}

/// Named places. Each gives the first of a sensor's known values.
#[derive(Clone, Debug, Default)]
pub struct Landmarks(BTreeMap<String, Vector>);

impl Landmarks {
    /// The coordinates of a landmark. The error says that there is none of that name.
    pub fn place(&self, name: &str) -> Result<&Vector, String> {
        self.0
            .get(&*plain(name))
            .ok_or_else(|| format!("its landmark `{name:.40}` is not in `landmarks`"))
    }

    /// The coordinates of the landmark whose turn it is, if they take turns in the order of their names.
    pub fn in_turn(&self, turn: u64) -> Option<&Vector> {
        self.0.values().nth(turn.checked_rem(self.0.len() as u64)? as usize)
    }

    /// How many coordinates each has.
    pub fn coordinates(&self) -> usize {
        self.0.values().next().map_or(0, |place| place.len())
    }

    pub(crate) fn insert(&mut self, name: &str, place: Vector) -> Result<(), String> {
        if !self.0.is_empty() && place.len() != self.coordinates() {
            return Err(format!(
                "`{name:.40}` has {} coordinates, and the others have {}",
                place.len(),
                self.coordinates()
            ));
        }
        self.0
            .insert(plain(name).into(), place)
            .map_or(Ok(()), |_| Err(format!("`{name:.40}` is listed twice")))
    }

    /// Reads rows of a name and coordinates. The name is in the column `name_column`, or else in the first.
    /// The coordinates are in the known columns, or else in all the others in their order.
    pub(super) fn read(path: &Path, name_column: &str, spec: &LogSpec) -> Result<Self, LogError> {
        let error = |line, message| LogError { path: path.into(), line, message };
        let text = File::open(path)
            .and_then(|file| text::read_all(file, spec.encoding, LENGTH))
            .map_err(|why| error(None, format!("cannot read it: {why}")))?;
        let lines: Vec<_> = text.lines().collect();
        let mut splitter = Splitter::choose(&lines, None, 1);
        let mut rows = Vec::new();
        for (number, line) in (1..).zip(lines).filter(|(_, line)| !is_comment(line)) {
            let mut cells = Cells::default();
            splitter
                .split(line.trim_end_matches('\x1a'), &mut cells)
                .map_err(|why| error(Some(number), why))?;
            rows.extend((cells.width() > 0).then_some((number, cells)));
        }
        let first = rows.iter().position(|(_, cells)| {
            cells.width() > 1 && cells.values() > 0 && cells.values() >= cells.words()
        });
        let first =
            first.ok_or_else(|| error(None, "it has no row with a name and coordinates".into()))?;
        let header: Vec<_> = match (&splitter, first.checked_sub(1)) {
            (Splitter::Json(keys), _) => keys.iter().map(|key| fold(key)).collect(),
            (_, above) => above.iter().flat_map(|&above| rows[above].1.iter()).map(fold).collect(),
        };

        let (name, columns) =
            choose_columns(&header, rows[first].1.width(), name_column, &spec.known_columns)
                .map_err(|why| error(Some(rows[first].0), why))?;
        let cells = || {
            rows[first..]
                .iter()
                .flat_map(|(_, cells)| columns.iter().map(|&column| cells.get(column)))
        };
        let decimal = match (
            cells().find_map(number::evident_mark).or(spec.decimal),
            cells().find(|cell| cell.contains(',')),
        ) {
            (None, Some(cell)) => {
                return Err(error(None, number::ask_for_mark(&format!("`{cell:.40}`"))));
            }
            (mark, _) => mark.unwrap_or('.'),
        };
        let mut landmarks = Self::default();
        for (line, cells) in &rows[first..] {
            let coordinate = |&column: &usize| {
                let (cell, is_usable) =
                    (cells.get(column), |value: &f64| value.abs() <= limits::INPUT_MAGNITUDE);
                number::parse(cell, decimal)
                    .filter(is_usable)
                    .ok_or_else(|| format!("its coordinate `{cell:.40}` is not a finite number"))
            };
            let place = columns.iter().map(coordinate).collect::<Result<_, _>>();
            place
                .and_then(|place| landmarks.insert(cells.get(name), place))
                .map_err(|why| error(Some(*line), why))?;
        }
        Ok(landmarks)
    }
}

/// The column of the name, and those of the coordinates.
fn choose_columns(
    header: &[String],
    width: usize,
    name_column: &str,
    known: &[String],
) -> Result<(usize, Vec<usize>), String> {
    let find = |name: &str| header.iter().position(|label| *label == fold(name));
    let name = find(name_column).unwrap_or(0);
    let others: Vec<_> = (0..width).filter(|&column| column != name).collect();
    // The column `x` is that of the known value `ax`, which cannot be called `x` beside a state.
    let by_ending = |known: &String| {
        let mut fitting = others.iter().copied().filter(|&column| {
            header
                .get(column)
                .is_some_and(|label| !label.is_empty() && fold(known).ends_with(label))
        });
        fitting.next().filter(|_| fitting.next().is_none())
    };
    let named: Vec<_> =
        known.iter().map_while(|name| find(name).or_else(|| by_ending(name))).collect();
    let is_before = |a, b| find(a).zip(find(b)).is_some_and(|(a, b)| a < b);
    if !named.is_empty()
        && (named.len() >= others.len().min(known.len()) || find(&known[0]).is_some())
    {
        Ok((name, named))
    } else if others.len() > known.len()
        || is_before("y", "x")
        || is_before("z", "y")
        || is_before("north", "east")
    {
        Err(format!(
            "it is not clear which of its columns are `{}`: name them so, or set `known_columns`",
            known.join("`, `")
        ))
    } else {
        Ok((name, others))
    }
}

/// Spreadsheets write the name 105 as 105.0, and an accent can be typed in two ways.
fn plain(name: &str) -> Cow<'_, str> {
    let whole =
        name.strip_suffix(".0").filter(|whole| whole.bytes().all(|byte| byte.is_ascii_digit()));
    if name.is_ascii() { whole.unwrap_or(name).into() } else { text::compose(name).into() }
}
