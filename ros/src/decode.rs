//! From a message's bytes to its values.

use crate::{
    Encoding, Schema, Value, builtin,
    schema::{Composite, Count, Field, Kind, Number},
    value::Numbers,
};

/// Values in one message. An array of numbers counts as one.
const VALUE_LIMIT: usize = 1 << 20;

impl Schema {
    /// The error says why the bytes are no message of this type.
    pub fn decode<'a>(&'a self, bytes: &'a [u8]) -> Result<Value<'a>, String> {
        let (bytes, is_big_endian) = match (self.encoding, bytes) {
            (Encoding::Ros1, _) => (bytes, false),
            (Encoding::Cdr, [0, order @ (0 | 1), _, _, rest @ ..]) => (rest, *order == 0),
            (Encoding::Cdr, _) => return Err("it is not in plain CDR, as ROS 2 writes it".into()),
        };
        let is_cdr = self.encoding == Encoding::Cdr;
        let mut cursor = Cursor { bytes, at: 0, is_cdr, is_big_endian, budget: VALUE_LIMIT };
        let value = cursor.composite(&self.root, self.name == builtin::RANGE)?;
        // CDR may be padded to a multiple of four or eight bytes.
        match bytes.len() - cursor.at {
            left if left > 7 * usize::from(is_cdr) => {
                Err(format!("it is {left} bytes longer than a `{}`", self.name))
            }
            _ => Ok(value),
        }
    }
}

struct Cursor<'a> {
    bytes: &'a [u8],
    at: usize,
    is_cdr: bool,
    is_big_endian: bool,
    budget: usize,
}

impl<'a> Cursor<'a> {
    fn numbers(&mut self, kind: Number, count: usize) -> Result<Numbers<'a>, String> {
        if self.is_cdr && count > 0 {
            self.at = self.at.next_multiple_of(kind.size());
        }
        let length = count.saturating_mul(kind.size());
        let bytes = self.bytes.get(self.at..).and_then(|rest| rest.get(..length));
        let bytes = bytes.ok_or("it is shorter than its type")?;
        self.at += length;
        Ok(Numbers { bytes, kind, is_big_endian: self.is_big_endian })
    }

    fn integer(&mut self, kind: Number) -> Result<i64, String> {
        let value = self.numbers(kind, 1)?.get(0).and_then(|value| value.number(""));
        Ok(value.unwrap_or_default() as i64)
    }

    fn length(&mut self) -> Result<usize, String> {
        Ok(self.integer(Number::Unsigned(4))? as usize)
    }

    fn composite(
        &mut self,
        composite: &'a Composite,
        may_lack_last: bool,
    ) -> Result<Value<'a>, String> {
        // CDR has no empty types, so ROS 2 gives them a byte.
        if self.is_cdr && composite.fields.is_empty() {
            self.numbers(Number::Unsigned(1), 1)?;
        }
        let mut fields = Vec::with_capacity(composite.fields.len());
        for field in &composite.fields {
            if may_lack_last && field.name == "variance" && self.at == self.bytes.len() {
                break;
            }
            fields.push((field.name.as_str(), self.field(field)?));
        }
        Ok(Value::Fields(fields))
    }

    fn field(&mut self, field: &'a Field) -> Result<Value<'a>, String> {
        let count = match field.count {
            Count::One => return self.item(&field.kind),
            Count::Fixed(count) => count,
            Count::Variable => self.length()?,
        };
        self.spend()?;
        match &field.kind {
            Kind::Number(kind) => self.numbers(*kind, count).map(Value::Numbers),
            kind => (0..count).map(|_| self.item(kind)).collect::<Result<_, _>>().map(Value::List),
        }
    }

    fn spend(&mut self) -> Result<(), String> {
        let why = || format!("it has more values than the limit of {VALUE_LIMIT}");
        self.budget = self.budget.checked_sub(1).ok_or_else(why)?;
        Ok(())
    }

    fn item(&mut self, kind: &'a Kind) -> Result<Value<'a>, String> {
        self.spend()?;
        Ok(match kind {
            Kind::Number(kind) => self.numbers(*kind, 1)?.get(0).unwrap_or(Value::Integer(0)),
            Kind::Text => {
                let length = self.length()?;
                let bytes = self.numbers(Number::Unsigned(1), length)?.bytes;
                let bytes = bytes.strip_suffix(&[0]).filter(|_| self.is_cdr).unwrap_or(bytes);
                Value::Text(String::from_utf8_lossy(bytes))
            }
            // Each UTF-16 unit takes four bytes.
            Kind::WideText => {
                let length = self.length()?;
                let units = self.numbers(Number::Unsigned(4), length)?;
                let units = units.iter().filter_map(|unit| Some(unit.number("")? as u16));
                Value::Text(String::from_utf16_lossy(&Vec::from_iter(units)).into())
            }
            Kind::Time([seconds, nanoseconds]) => {
                Value::Time(self.integer(*seconds)? * 1_000_000_000 + self.integer(*nanoseconds)?)
            }
            Kind::Composite(inner) => self.composite(inner, false)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "int8 a\nfloat64 b\nstring c\nint16[] d";

    #[test]
    fn one_message_is_the_same_packed_and_in_both_byte_orders() {
        let b = 2.5_f64;
        let forms = [
            (Encoding::Ros1, [&b"\xfe"[..], &b.to_le_bytes(), b"\x02\0\0\0hi\x01\0\0\0\xfd\xff"]),
            (
                Encoding::Cdr,
                [b"\0\x01\0\0\xfe.......", &b.to_le_bytes(), b"\x03\0\0\0hi\0.\x01\0\0\0\xfd\xff"],
            ),
            (
                Encoding::Cdr,
                [b"\0\0\0\0\xfe.......", &b.to_be_bytes(), b"\0\0\0\x03hi\0.\0\0\0\x01\xff\xfd"],
            ),
        ];
        for (encoding, parts) in forms {
            let (schema, bytes) = (Schema::parse("a/B", TEXT, encoding).unwrap(), parts.concat());
            let value = schema.decode(&bytes).unwrap();
            assert_eq!(
                ["a", "b", "d[0]", "d[1]"].map(|path| value.number(path)),
                [Some(-2.0), Some(2.5), Some(-3.0), None]
            );
            assert_eq!(value.frame("c").unwrap(), "hi");
            (0..bytes.len()).for_each(|cut| assert!(schema.decode(&bytes[..cut]).is_err()));
            assert!(schema.decode(&[&bytes[..], &[0; 8]].concat()).unwrap_err().contains("longer"));
        }
    }

    #[test]
    fn billions_of_empty_items_are_refused() {
        let schema = Schema::parse("a/B", "C[] c\nMSG: a/C\n", Encoding::Ros1).unwrap();
        assert!(schema.decode(&[255; 4]).unwrap_err().contains("limit"));
    }
}
