//! A decoded message, which borrows from its bytes and its schema.

use std::borrow::Cow;

use crate::schema::{Number, parse_step};

/// A message, or a part of one.
#[derive(Clone, Debug)]
pub enum Value<'a> {
    /// Booleans are 0 and 1.
    Integer(i128),
    Float(f64),
    Text(Cow<'a, str>),
    /// A time or a duration, in nanoseconds.
    Time(i64),
    /// An array of numbers.
    Numbers(Numbers<'a>),
    /// Any other array.
    List(Vec<Value<'a>>),
    Fields(Vec<(&'a str, Value<'a>)>),
}

/// They stay bytes until one is asked for, so that an image costs nothing.
#[derive(Clone, Copy, Debug)]
pub struct Numbers<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) kind: Number,
    pub(crate) is_big_endian: bool,
}

impl Numbers<'_> {
    pub fn get(&self, index: usize) -> Option<Value<'static>> {
        let size = self.kind.size();
        let bytes = self.bytes.chunks_exact(size).nth(index)?;
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = match self.is_big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rev().fold(0, append),
        };
        let spare = 64 - 8 * size;
        Some(match self.kind {
            Number::Unsigned(_) => Value::Integer(bits.into()),
            Number::Signed(_) => Value::Integer(((bits << spare) as i64 >> spare).into()),
            Number::Float(4) => Value::Float(f32::from_bits(bits as u32).into()),
            Number::Float(_) => Value::Float(f64::from_bits(bits)),
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Value<'static>> {
        (0..).map_while(|index| self.get(index))
    }
}

impl Value<'_> {
    /// The part at a path such as `pose.position.x` or `ranges[2]`. An empty path gives the whole.
    pub fn at(&self, path: &str) -> Option<Cow<'_, Value<'_>>> {
        if path.is_empty() {
            return Some(Cow::Borrowed(self));
        }
        let Self::Fields(fields) = self else { return None };
        let (step, rest) = path.split_once('.').unwrap_or((path, ""));
        let (name, index) = parse_step(step)?;
        match (&fields.iter().find(|(own, _)| *own == name)?.1, index) {
            (value, None) => value.at(rest),
            (Self::List(items), Some(index)) => items.get(index)?.at(rest),
            (Self::Numbers(numbers), Some(index)) if rest.is_empty() => {
                numbers.get(index).map(Cow::Owned)
            }
            _ => None,
        }
    }

    /// The number at a path.
    pub fn number(&self, path: &str) -> Option<f64> {
        match *self.at(path)? {
            Value::Integer(value) => Some(value as f64),
            Value::Float(value) => Some(value),
            _ => None,
        }
    }

    /// The name of a coordinate frame at a path. ROS 1 may put a slash before it, which means nothing.
    pub fn frame(&self, path: &str) -> Option<String> {
        match &*self.at(path)? {
            Value::Text(name) => Some(name.trim_start_matches('/').into()),
            _ => None,
        }
    }

    /// The numbers in the fields `x`, `y` and so on of the part at a path.
    pub(crate) fn vector<const N: usize>(&self, path: &str) -> Option<[f64; N]> {
        let (part, mut vector) = (self.at(path)?, [0.0; N]);
        for (own, axis) in vector.iter_mut().zip(["x", "y", "z", "w"]) {
            *own = part.number(axis)?;
        }
        Some(vector)
    }
}
