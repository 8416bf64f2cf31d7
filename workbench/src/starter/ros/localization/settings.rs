//! The parameters of one filter in robot_localization's YAML.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

/// The filter's states, and so the entries of a `_config`.
pub(super) const STATES: usize = 15;
const KINDS: [&str; 4] = ["odom", "pose", "twist", "imu"];

/// They keep count of which have been read.
pub(super) struct Settings {
    parameters: Map<String, Value>,
    read: BTreeSet<String>,
}

/// The kind of a key such as `imu0`.
fn kind(key: &str) -> Option<&'static str> {
    KINDS
        .into_iter()
        .find(|kind| key.strip_prefix(kind).is_some_and(|rest| rest.parse::<u8>().is_ok()))
}

/// Every table of parameters, by its node's name. ROS 1 has them bare, or under namespaces.
fn nodes(name: &str, value: &Value, found: &mut Vec<(String, Map<String, Value>)>) {
    let Some(table) = value.as_object() else { return };
    match table.get("ros__parameters").and_then(Value::as_object) {
        Some(parameters) => found.push((name.into(), parameters.clone())),
        None if table.keys().any(|key| kind(key).is_some()) => {
            found.push((name.into(), table.clone()))
        }
        None => table.iter().for_each(|(own, inner)| {
            nodes(format!("{name}/{own}").trim_start_matches('/'), inner, found)
        }),
    }
}

impl Settings {
    /// Those of the filter of a name, or of the first, and the names of the file's other nodes.
    pub fn parse(text: &str, node: Option<&str>) -> Result<(Self, Vec<String>), String> {
        let root = serde_saphyr::from_str(text).map_err(|error| {
            let words =
                error.to_string().lines().next().unwrap_or_default().replace(char::is_control, " ");
            format!(
                "it is not YAML: {:.300}",
                words.trim_start_matches("error: ").split(", set ").next().unwrap_or_default()
            )
        })?;
        let mut all = Vec::new();
        nodes("", &root, &mut all);
        // ROS gives every node what is under `/**`.
        if let Some(index) = all.iter().position(|(name, _)| name == "**").filter(|_| all.len() > 1)
        {
            let (_, common) = all.remove(index);
            for (_, own) in &mut all {
                *own = common.clone().into_iter().chain(std::mem::take(own)).collect();
            }
        }
        let is_filter = |parameters: &Map<_, _>| parameters.keys().any(|key| kind(key).is_some());
        let chosen = all.iter().position(|(name, own)| {
            is_filter(own) && node.is_none_or(|node| node.trim_start_matches('/') == name)
        });
        let chosen = chosen.map(|index| all.remove(index).1);
        let others = Vec::from_iter(all.iter().map(|(name, _)| name.escape_debug().to_string()));
        match (chosen, node) {
            (Some(parameters), _) => Ok((Self { parameters, read: BTreeSet::new() }, others)),
            (None, Some(node)) => Err(format!("it has no filter `{node}`: its nodes are `{}`", others.join("`, `"))),
            (None, None) => Err("it has no `odom0`, `imu0`, `pose0` or `twist0`, as robot_localization's settings do".into()),
        }
    }

    /// The keys that name a topic, each with its kind.
    pub fn sources(&self) -> Vec<(String, &'static str)> {
        self.parameters.keys().filter_map(|key| Some((key.clone(), kind(key)?))).collect()
    }

    fn get<T>(
        &mut self,
        key: &str,
        what: &str,
        read: impl Fn(&Value) -> Option<T>,
    ) -> Result<Option<T>, String> {
        self.read.insert(key.into());
        self.parameters
            .get(key)
            .map(|value| read(value).ok_or_else(|| format!("`{key}` must be {what}")))
            .transpose()
    }

    pub fn text(&mut self, key: &str) -> Result<Option<String>, String> {
        self.get(key, "a name", |value| {
            Some(value.as_str().filter(|own| !own.contains(char::is_control))?.into())
        })
    }

    pub fn is_set(&mut self, key: &str) -> Result<bool, String> {
        Ok(self.get(key, "true or false", Value::as_bool)? == Some(true))
    }

    pub fn number(&mut self, key: &str) -> Result<Option<f64>, String> {
        self.get(key, "a number above zero", |value| value.as_f64().filter(|own| *own > 0.0))
    }

    pub fn flags(&mut self, key: &str) -> Result<[bool; STATES], String> {
        let what = "a list of 15 times true or false";
        let flags = self.get(key, what, |value| each(value, Value::as_bool)?.try_into().ok())?;
        flags.ok_or_else(|| format!("`{key}` is missing: it must be {what}"))
    }

    pub fn vector(&mut self, key: &str) -> Result<Option<[f64; STATES]>, String> {
        self.get(key, "a list of 15 numbers", |value| each(value, Value::as_f64)?.try_into().ok())
    }

    /// All of it row by row, or its diagonal. `usual` is the diagonal if the key is missing.
    pub fn matrix(
        &mut self,
        key: &str,
        usual: [f64; STATES],
    ) -> Result<[[f64; STATES]; STATES], String> {
        let fits = |own: &Vec<f64>| [STATES, STATES * STATES].contains(&own.len());
        let entries = self.get(key, "a list of 15 or 225 numbers", |value| {
            each(value, Value::as_f64).filter(fits)
        })?;
        let entries = entries.unwrap_or(usual.into());
        let entry = |i: usize, j: usize| {
            if entries.len() == STATES {
                entries[i] * f64::from(i == j)
            } else {
                entries[STATES * i + j]
            }
        };
        Ok(std::array::from_fn(|i| std::array::from_fn(|j| entry(i, j))))
    }

    /// The keys that nothing has read, but for features that are turned off.
    pub fn unread(&self) -> Vec<String> {
        let is_unread = |(key, value): &(&String, &Value)| {
            !self.read.contains(*key) && **value != Value::Bool(false)
        };
        self.parameters
            .iter()
            .filter(is_unread)
            .map(|(key, _)| key.escape_debug().to_string())
            .collect()
    }
}

fn each<T>(list: &Value, read: fn(&Value) -> Option<T>) -> Option<Vec<T>> {
    list.as_array()?.iter().map(read).collect()
}
