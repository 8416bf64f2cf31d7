//! TOML values that know their key and their place, so that every error can point at both.

use std::{fmt::Display, ops::Range, time::Duration};

use millman_estimation::{Formula, Time, Vector, limits};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::{
    error::{Problem, suggest},
    formula::Scope,
    parse_time,
};

pub(super) type Parsed<T> = Result<T, Problem>;

/// Characters in the name of a state, a sensor or a cost.
const NAME_LENGTH: usize = 64;

#[derive(Clone)]
pub(super) struct Field<'a> {
    key: String,
    value: &'a Spanned<DeValue<'a>>,
}

pub(super) struct Table<'a> {
    field: Field<'a>,
    entries: &'a DeTable<'a>,
}

impl<'a> Field<'a> {
    pub fn root(value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { key: String::new(), value }
    }

    /// An error that reads "`key` <complaint>".
    pub fn problem(&self, complaint: impl Display) -> Problem {
        self.problem_at(self.value.span(), complaint)
    }

    fn problem_at(&self, span: Range<usize>, complaint: impl Display) -> Problem {
        match self.key.as_str() {
            "" => Problem::anywhere(format!("the scenario {complaint}")),
            key => Problem { span: Some(span), message: format!("`{key}` {complaint}") },
        }
    }

    pub fn expected(&self, what: &str) -> Problem {
        let found = match self.value.get_ref() {
            DeValue::String(_) => "text",
            DeValue::Integer(_) | DeValue::Float(_) => "a number",
            DeValue::Boolean(_) => "true or false",
            DeValue::Datetime(_) => "a date",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        };
        self.problem(format!("must be {what}, not {found}"))
    }

    pub fn require(&self, holds: bool, complaint: impl Display) -> Parsed<()> {
        if holds { Ok(()) } else { Err(self.problem(complaint)) }
    }

    /// A table that has no keys but these.
    pub fn table(&self, keys: &[&str]) -> Parsed<Table<'a>> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        if let Some(unknown) = entries.keys().find(|key| !keys.contains(&key.get_ref().as_ref())) {
            let name = unknown.get_ref().as_ref();
            let message = format!(
                "unknown key `{:.80}`: {}",
                self.child_key(name),
                suggest(name, keys.iter().copied())
            );
            return Err(Problem { span: Some(unknown.span()), message });
        }
        Ok(Table { field: self.clone(), entries })
    }

    /// A table's keys and values in the file's order, whatever the keys are.
    pub fn entries(&self) -> Parsed<Vec<(&'a str, Self)>> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        let entry = |(key, value): (&'a Spanned<std::borrow::Cow<'a, str>>, _)| {
            (key.get_ref().as_ref(), Self { key: self.child_key(key.get_ref()), value })
        };
        Ok(entries.iter().map(entry).collect())
    }

    /// One value of a table whose keys are checked elsewhere.
    pub fn peek(&self, key: &str) -> Option<Self> {
        Some(Self { key: self.child_key(key), value: self.value.get_ref().as_table()?.get(key)? })
    }

    fn child_key(&self, name: &str) -> String {
        if self.key.is_empty() { name.to_owned() } else { format!("{}.{name}", self.key) }
    }

    pub fn is_list(&self) -> bool {
        self.value.get_ref().is_array()
    }

    pub fn list(&self) -> Parsed<Vec<Self>> {
        let items = self.value.get_ref().as_array().ok_or_else(|| match self.value.get_ref() {
            DeValue::Table(_) => {
                self.problem(format!("must be a list: write [[{}]] with double brackets", self.key))
            }
            _ => self.expected("a list"),
        })?;
        Ok(items.iter().map(|value| Self { key: self.key.clone(), value }).collect())
    }

    pub fn each<T>(&self, read: impl Fn(&Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        self.list()?.iter().map(read).collect()
    }

    /// A list of `count` items, or one item that stands for all of them.
    pub fn one_per<T: Clone>(
        &self,
        count: usize,
        what: &str,
        read: impl Fn(&Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        if !self.is_list() {
            return Ok(vec![read(self)?; count]);
        }
        let items = self.each(read)?;
        self.require(
            items.len() == count,
            format!("has {} entries, but needs {count}: one per {what}", items.len()),
        )?;
        Ok(items)
    }

    pub fn vector(&self, count: usize, what: &str) -> Parsed<Vector> {
        Ok(self.one_per(count, what, Self::number)?.into_iter().collect())
    }

    pub fn text(&self) -> Parsed<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    pub fn name(&self) -> Parsed<String> {
        let name = self.text()?;
        let fits =
            (1..=NAME_LENGTH).contains(&name.chars().count()) && !name.contains(char::is_control);
        self.require(fits, format!("needs names of 1 to {NAME_LENGTH} printable characters"))?;
        Ok(name.to_owned())
    }

    /// The index of this text among `choices`.
    pub fn index_in(&self, choices: &[impl AsRef<str>]) -> Parsed<usize> {
        let (given, choices) = (self.text()?, choices.iter().map(AsRef::as_ref));
        let index = choices.clone().position(|choice| choice == given);
        index.ok_or_else(|| {
            self.problem(format!("cannot be `{given:.80}`: {}", suggest(given, choices)))
        })
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Parsed<T> {
        Ok(choices[self.index_in(&choices.iter().map(|(name, _)| name).collect::<Vec<_>>())?].1)
    }

    pub fn boolean(&self) -> Parsed<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// A number, or a formula that is one, such as "pi/2".
    pub fn number(&self) -> Parsed<f64> {
        match self.formula(&[])? {
            Formula::Number(value) => Ok(value),
            _ => Err(self.problem("must be a number, and cannot depend on t")),
        }
    }

    pub fn number_where(&self, holds: impl Fn(f64) -> bool, what: &str) -> Parsed<f64> {
        let value = self.number()?;
        self.require(holds(value), format!("must be {what}, not {value}")).map(|()| value)
    }

    pub fn variance(&self) -> Parsed<f64> {
        self.number_where(|value| value >= 0.0, "zero or more")
    }

    pub fn probability(&self) -> Parsed<f64> {
        self.number_where(|value| (0.0..=1.0).contains(&value), "a probability, from 0 to 1")
    }

    pub fn duration(&self) -> Parsed<Duration> {
        let seconds =
            self.number_where(|value| (0.0..=1e9).contains(&value), "from 0 to 1e9 seconds")?;
        Ok(Time::from_seconds(seconds).since(Time::ZERO))
    }

    pub fn period(&self) -> Parsed<Duration> {
        self.number_where(|seconds| seconds >= 1e-6, "at least 1e-6 seconds")?;
        self.duration()
    }

    /// Exact seconds, or a date.
    pub fn time(&self) -> Parsed<Time> {
        let text = match self.value.get_ref() {
            DeValue::Integer(integer) if integer.radix() == 10 => integer.as_str().to_owned(),
            DeValue::Float(float) => float.as_str().to_owned(),
            DeValue::Datetime(date) => date.to_string(),
            DeValue::String(text) => text.to_string(),
            _ => return Err(self.expected("seconds or an ISO 8601 date")),
        };
        parse_time(&text).map_err(|why| self.problem(format!("is not a time: {why}")))
    }

    /// A number, or a formula in t and the variables.
    pub fn formula(&self, variables: &[String]) -> Parsed<Formula> {
        self.formula_in(Scope { variables, ..Scope::default() })
    }

    /// A number, or a formula in t and the names of a scope.
    pub fn formula_in(&self, scope: Scope) -> Parsed<Formula> {
        let formula = match self.value.get_ref() {
            DeValue::Integer(integer) => {
                let exact = i128::from_str_radix(integer.as_str(), integer.radix());
                Formula::Number(exact.map_or(f64::INFINITY, |exact| exact as f64))
            }
            DeValue::Float(float) => Formula::Number(float.as_str().parse().unwrap_or(f64::NAN)),
            DeValue::String(text) => scope.parse(text).map_err(|error| {
                // With escapes in the text, offsets in it are not offsets in the file.
                let span = self.value.span();
                let start = if span.len() == text.len() + 2 {
                    span.start + 1 + error.offset
                } else {
                    span.start
                };
                self.problem_at(start..span.end, format!("is wrong: {error}"))
            })?,
            _ => return Err(self.expected("a number or a formula in quotes")),
        };
        match formula {
            Formula::Number(value) if value.is_nan() || value.abs() > limits::INPUT_MAGNITUDE => {
                Err(self.problem(format!(
                    "must be finite and within ±{:e}, not {value:e}: for an unknown value, a variance such as 1e8 will do",
                    limits::INPUT_MAGNITUDE
                )))
            }
            formula => Ok(formula),
        }
    }
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<Field<'a>> {
        self.entries.get(key).map(|value| Field { key: self.field.child_key(key), value })
    }

    pub fn need(&self, key: &str) -> Parsed<Field<'a>> {
        self.get(key).ok_or_else(|| self.problem(format!("needs `{key}`")))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// The items of a list, of which there are none if the key is absent.
    pub fn each<T>(&self, key: &str, read: impl Fn(&Field<'a>) -> Parsed<T>) -> Parsed<Vec<T>> {
        Ok(self.optional(key, |list| list.each(read))?.unwrap_or_default())
    }

    /// The only one of these keys that the table has.
    pub fn one_of(&self, keys: &[&'static str]) -> Parsed<(&'static str, Field<'a>)> {
        let mut present = keys.iter().filter_map(|&key| Some((key, self.get(key)?)));
        match (present.next(), present.next()) {
            (Some(only), None) => Ok(only),
            (Some((first, _)), Some((_, second))) => {
                Err(second.problem(format!("cannot be used with `{first}`")))
            }
            (None, _) => Err(self.problem(format!("needs one of `{}`", keys.join("`, `")))),
        }
    }

    /// Refuses keys that have no meaning here.
    pub fn forbid(&self, keys: &[&str], why: &str) -> Parsed<()> {
        keys.iter().find_map(|key| self.get(key)).map_or(Ok(()), |field| Err(field.problem(why)))
    }

    pub fn problem(&self, complaint: impl Display) -> Problem {
        self.field.problem(complaint)
    }
}
