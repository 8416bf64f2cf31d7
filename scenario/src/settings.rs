//! Changing one setting of a scenario, and keeping its comments and layout.

use toml_edit::{DocumentMut, Item, Table, Value};

use crate::{
    Scenario, ScenarioError,
    error::{Problem, suggest},
};

impl Scenario {
    /// The same scenario with one key set to a TOML value, such as `2.5` or `[1, 4]`.
    ///
    /// The key is a dotted path, such as `dynamics.noise`, `sensor.radar.noise` or
    /// `fault.1.start`. A list's item goes by its `name`, by its number from 1, or by `*` for all.
    pub fn with(&self, key: &str, value: &str) -> Result<Self, ScenarioError> {
        self.edited([(key, Some(value))])
    }

    /// The same scenario without a key, or without an item such as `sensor.radar`.
    pub fn without(&self, key: &str) -> Result<Self, ScenarioError> {
        self.edited([(key, None::<&str>)])
    }

    /// A sensor's keys that say how its instrument writes a log, rather than what is in it.
    #[doc(hidden)]
    pub fn log_spelling_keys() -> impl Iterator<Item = &'static str> {
        crate::file::spelling()
    }

    /// Whether a key of a table, or of one item of a list of tables, is written as a list.
    #[doc(hidden)]
    pub fn is_list(&self, table: &str, index: Option<usize>, key: &str) -> bool {
        let holds = |document: DocumentMut| {
            let table = document.get(table)?;
            Some(index.map_or(Some(table), |index| table.get(index))?.get(key)?.is_array())
        };
        self.text.parse().ok().and_then(holds).unwrap_or(false)
    }

    /// Sets or removes several keys, and checks only the result.
    pub fn edited(
        &self,
        changes: impl IntoIterator<Item = (impl AsRef<str>, Option<impl AsRef<str>>)>,
    ) -> Result<Self, ScenarioError> {
        let fail = |why: String| Problem::anywhere(why).in_file(&self.name, "");
        let mut document: DocumentMut =
            self.text.parse().map_err(|error| fail(format!("{error}")))?;
        for (key, value) in changes {
            let value = value.map(|text| {
                text.as_ref().trim().parse().unwrap_or_else(|_| Value::from(text.as_ref()))
            });
            let key = key.as_ref();
            edit(document.as_item_mut(), key, value.as_ref())
                .map_err(|why| fail(format!("cannot set `{key}`: {why}")))?;
        }
        Self::parse(&self.name, &document.to_string(), &self.folder)
    }
}

fn edit(item: &mut Item, path: &str, value: Option<&Value>) -> Result<(), String> {
    if let Some(table) = item.as_table_like_mut() {
        return match (path.split_once('.'), value) {
            (None, None) => {
                table.remove(path);
                Ok(())
            }
            (None, Some(value)) => {
                replace(table.entry(path).or_insert(Item::None), value);
                Ok(())
            }
            (Some((key, _)), None) if !table.contains_key(key) => Ok(()),
            (Some((key, rest)), _) => {
                edit(table.entry(key).or_insert(Table::new().into()), rest, value)
            }
        };
    }
    for (index, rest) in choose(item, path)?.into_iter().rev() {
        match (rest, value, &mut *item) {
            (Some(rest), _, list) => edit(&mut list[index], rest, value)?,
            (None, Some(value), list @ Item::Value(_)) => replace(&mut list[index], value),
            (None, None, Item::ArrayOfTables(list)) => drop(list.remove(index)),
            (None, None, Item::Value(Value::Array(list))) => drop(list.remove(index)),
            _ => return Err("it is a table, so name one of its keys".into()),
        }
    }
    Ok(())
}

/// The items of a list that a path starts with, each with the rest of the path.
fn choose<'a>(list: &Item, path: &'a str) -> Result<Vec<(usize, Option<&'a str>)>, String> {
    let items: Vec<_> = (0..).map_while(|index: usize| list.get(index)).collect();
    let name = |index: usize| items[index].get("name").and_then(Item::as_str);
    let after = |label: &str| match path.strip_prefix(label)? {
        "" => Some(None),
        rest => rest.strip_prefix('.').map(Some),
    };
    let by_name = (0..items.len()).filter_map(|index| Some((index, after(name(index)?)?)));
    let by_place = (0..items.len())
        .filter_map(|index| Some((index, after("*").or(after(&(index + 1).to_string()))?)));
    let chosen = by_name
        .min_by_key(|(_, rest)| rest.map(str::len))
        .map_or_else(|| by_place.collect(), |one| vec![one]);
    if chosen.is_empty() && after("*").is_none() {
        let given = path.split('.').next().unwrap_or(path);
        let labels: Vec<_> =
            (0..items.len()).map(|i| name(i).map_or((i + 1).to_string(), str::to_owned)).collect();
        return Err(format!(
            "there is no `{given}`: {}",
            suggest(given, labels.iter().map(String::as_str))
        ));
    }
    Ok(chosen)
}

fn replace(slot: &mut Item, value: &Value) {
    let mut value = value.clone();
    if let Some(old) = slot.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    *slot = Item::Value(value);
}
