//! Values that an instrument writes in place of none, such as −999.

use super::header::fold;

/// What the `missing` key declares.
#[derive(Clone, Debug, Default)]
pub(crate) struct Missing(Vec<(Option<String>, Mark)>);

#[derive(Clone, Debug)]
pub(crate) enum Mark {
    Number(f64),
    Text(String),
}

impl Missing {
    /// `None` stands for every column.
    pub fn declare(&mut self, column: Option<&str>, mark: Mark) {
        self.0.push((column.map(fold), mark));
    }

    /// The marks of one column.
    pub(super) fn of(&self, column: &str) -> Vec<Mark> {
        let applies = |own: &Option<String>| own.as_ref().is_none_or(|own| *own == fold(column));
        self.0.iter().filter(|(own, _)| applies(own)).map(|(_, mark)| mark.clone()).collect()
    }

    /// The columns that it names.
    pub(super) fn columns(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|(column, _)| column.as_deref())
    }
}

impl Mark {
    /// Whether a cell is this mark. `value` is its number, if it is one.
    pub(super) fn matches(&self, cell: &str, value: Option<f64>) -> bool {
        match self {
            // A mark such as −999.9 may have passed through single precision.
            Self::Number(mark) => {
                value.is_some_and(|value| value == *mark || value == f64::from(*mark as f32))
            }
            Self::Text(mark) => cell.eq_ignore_ascii_case(mark),
        }
    }
}
