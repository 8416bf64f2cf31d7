//! Message definitions: the text of a `.msg` file, followed by those of the types that it uses.

use std::{collections::HashMap, sync::Arc};

use crate::builtin;

/// The line between two types of a definition.
pub(crate) const DIVIDER: &str =
    "================================================================================";
/// Types within types.
const DEPTH_LIMIT: usize = 32;

/// How a message is laid out in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encoding {
    /// Packed and little-endian.
    Ros1,
    /// That of ROS 2: aligned, after four bytes that give the byte order.
    Cdr,
}

/// A message type, ready to [`decode`](Self::decode) its messages.
#[derive(Clone, Debug)]
pub struct Schema {
    pub(crate) name: String,
    pub(crate) encoding: Encoding,
    pub(crate) root: Arc<Composite>,
}

#[derive(Debug)]
pub(crate) struct Composite {
    pub fields: Vec<Field>,
    /// How many levels of types it has, its own included.
    height: usize,
}

#[derive(Debug)]
pub(crate) struct Field {
    pub name: String,
    pub kind: Kind,
    pub count: Count,
}

#[derive(Debug)]
pub(crate) enum Kind {
    Number(Number),
    Text,
    WideText,
    /// Seconds and then nanoseconds, each in 32 bits.
    Time([Number; 2]),
    Composite(Arc<Composite>),
}

/// Each with its size in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Number {
    Signed(usize),
    Unsigned(usize),
    Float(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Count {
    One,
    Fixed(usize),
    /// The message says how many.
    Variable,
}

impl Number {
    pub fn size(self) -> usize {
        let (Self::Signed(size) | Self::Unsigned(size) | Self::Float(size)) = self;
        size
    }
}

/// `sensor_msgs/msg/Imu` and `sensor_msgs/Imu` are one type.
pub(crate) fn short_name(name: &str) -> String {
    name.replacen("/msg/", "/", 1)
}

impl Schema {
    /// A ROS 2 definition may leave out the common types that it uses. If it is empty, the type must be one of them.
    pub fn parse(name: &str, definition: &str, encoding: Encoding) -> Result<Self, String> {
        let (name, mut texts) = (short_name(name), HashMap::<_, String>::new());
        let mut current = name.clone();
        for line in definition.lines().map(str::trim).filter(|line| !line.starts_with("===")) {
            let line = match line.strip_prefix("MSG:") {
                Some(next) => {
                    current = short_name(next.trim());
                    // A type may be given twice.
                    texts.remove(&current);
                    ""
                }
                None => line,
            };
            texts.entry(current.clone()).or_default().extend([line, "\n"]);
        }
        let root = Resolver { texts, encoding, known: HashMap::new() }.composite(&name, 0)?;
        Ok(Self { name, encoding, root })
    }

    /// As `sensor_msgs/Imu`, in both versions of ROS.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The paths of its first `most` numbers, times and texts, such as `pose.position.x`. An array stands
    /// for all its items, as `covariance[0]`.
    pub fn paths(&self, most: usize) -> Vec<String> {
        fn walk(composite: &Composite, prefix: &str, steps: &mut usize, paths: &mut Vec<String>) {
            for field in &composite.fields {
                let Some(left) = steps.checked_sub(1) else { return };
                *steps = left;
                let index = if field.count == Count::One { "" } else { "[0]" };
                let path = format!("{prefix}{:.100}{index}", field.name);
                match &field.kind {
                    Kind::Composite(inner) => walk(inner, &(path + "."), steps, paths),
                    _ => paths.push(path),
                }
            }
        }
        let mut paths = Vec::new();
        walk(&self.root, "", &mut (DEPTH_LIMIT * most), &mut paths);
        paths.truncate(most);
        paths
    }

    /// Whether a path leads to a number, a time or a text.
    pub fn has(&self, path: &str) -> bool {
        self.leaf(path).is_some()
    }

    /// Whether it leads to a time or a duration.
    pub fn has_time(&self, path: &str) -> bool {
        matches!(self.leaf(path), Some(Kind::Time(_)))
    }

    /// Whether it leads to a number.
    pub fn has_number(&self, path: &str) -> bool {
        matches!(self.leaf(path), Some(Kind::Number(_)))
    }

    fn leaf(&self, path: &str) -> Option<&Kind> {
        let (mut composite, mut leaf) = (Some(&self.root), None);
        for step in path.split('.') {
            let (name, index) = parse_step(step)?;
            let field = composite?.fields.iter().find(|field| field.name == name)?;
            match (field.count, index) {
                (Count::One, None) | (Count::Variable, Some(_)) => {}
                (Count::Fixed(count), Some(index)) if index < count => {}
                _ => return None,
            }
            (composite, leaf) = match &field.kind {
                Kind::Composite(inner) => (Some(inner), None),
                kind => (None, Some(kind)),
            };
        }
        leaf
    }
}

/// `ranges[2]` is a name and an index.
pub(crate) fn parse_step(step: &str) -> Option<(&str, Option<usize>)> {
    match step.split_once('[') {
        Some((name, rest)) => Some((name, Some(rest.strip_suffix(']')?.parse().ok()?))),
        None => Some((step, None)),
    }
}

struct Resolver {
    texts: HashMap<String, String>,
    encoding: Encoding,
    known: HashMap<String, Arc<Composite>>,
}

impl Resolver {
    fn composite(&mut self, name: &str, depth: usize) -> Result<Arc<Composite>, String> {
        let known = self.known.get(name);
        if depth + known.map_or(1, |known| known.height) > DEPTH_LIMIT {
            return Err(format!("its types are nested past the limit of {DEPTH_LIMIT} levels"));
        }
        if let Some(known) = known {
            return Ok(known.clone());
        }
        let common = || builtin::fields(name).filter(|_| self.encoding == Encoding::Cdr);
        let own = self.texts.get(name).cloned();
        let text =
            own.clone().filter(|own| !own.trim().is_empty()).or_else(common).or(own).ok_or_else(
                || {
                    format!(
                        "there is no definition of the type `{:.100}`",
                        name.escape_debug().to_string()
                    )
                },
            )?;
        let package = name.split('/').next().unwrap_or_default();
        let fields: Vec<_> = text
            .lines()
            .filter_map(|line| self.field(line, package, depth).transpose())
            .collect::<Result<_, _>>()?;
        let heights = fields.iter().map(|field| match &field.kind {
            Kind::Composite(inner) => inner.height,
            _ => 0,
        });
        let composite = Arc::new(Composite { height: 1 + heights.max().unwrap_or(0), fields });
        self.known.insert(name.into(), composite.clone());
        Ok(composite)
    }

    /// `None` for a comment or a constant.
    fn field(&mut self, line: &str, package: &str, depth: usize) -> Result<Option<Field>, String> {
        let line = line.split('#').next().unwrap_or_default().trim();
        if line.is_empty() {
            return Ok(None);
        }
        let wrong = || {
            format!(
                "its definition has `{:.60}`, which is no field",
                line.escape_debug().to_string()
            )
        };
        let (kind, rest) = line.split_once(char::is_whitespace).ok_or_else(wrong)?;
        let rest = rest.trim_start();
        let is_in_name = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
        let (name, rest) = rest.split_at(rest.find(|own| !is_in_name(own)).unwrap_or(rest.len()));
        if rest.trim_start().starts_with('=') {
            return Ok(None);
        }
        let (kind, count) = match kind.strip_suffix(']').and_then(|kind| kind.split_once('[')) {
            None => (kind, Count::One),
            Some((kind, bound)) if bound.is_empty() || bound.starts_with("<=") => {
                (kind, Count::Variable)
            }
            Some((kind, count)) => (kind, Count::Fixed(count.parse().map_err(|_| wrong())?)),
        };
        if name.is_empty() {
            return Err(wrong());
        }
        let kind =
            self.kind(&short_name(kind.split("<=").next().unwrap_or(kind)), package, depth)?;
        Ok(Some(Field { name: name.into(), kind, count }))
    }

    fn kind(&mut self, name: &str, package: &str, depth: usize) -> Result<Kind, String> {
        use Number::{Float, Signed, Unsigned};
        Ok(match name {
            "byte" if self.encoding == Encoding::Ros1 => Kind::Number(Signed(1)),
            "bool" | "byte" | "char" | "uint8" => Kind::Number(Unsigned(1)),
            "uint16" => Kind::Number(Unsigned(2)),
            "uint32" => Kind::Number(Unsigned(4)),
            "uint64" => Kind::Number(Unsigned(8)),
            "int8" => Kind::Number(Signed(1)),
            "int16" => Kind::Number(Signed(2)),
            "int32" => Kind::Number(Signed(4)),
            "int64" => Kind::Number(Signed(8)),
            "float32" => Kind::Number(Float(4)),
            "float64" => Kind::Number(Float(8)),
            "string" => Kind::Text,
            "wstring" => Kind::WideText,
            "time" => Kind::Time([Unsigned(4); 2]),
            "duration" => Kind::Time([Signed(4); 2]),
            "builtin_interfaces/Time" | "builtin_interfaces/Duration" => {
                Kind::Time([Signed(4), Unsigned(4)])
            }
            _ => {
                let name = match name {
                    "Header" => "std_msgs/Header".into(),
                    _ if name.contains('/') => name.into(),
                    _ => format!("{package}/{name}"),
                };
                Kind::Composite(self.composite(&name, depth + 1)?)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_constants_defaults_and_bounds_are_understood() {
        let text = "# A wheel.\nuint8 LEFT = 1\nstring NAME=a # b\nHeader header\nstring<=8 side \"a=b\"\n\
                    float32[<=4] speeds [1, 2] # m/s\nTooth[2] teeth\n=====\nMSG: cart/msg/Tooth\nint16 wear 3\n";
        let schema = Schema::parse("cart/msg/Wheel", text, Encoding::Cdr).unwrap();
        assert_eq!(
            schema.paths(9),
            ["header.stamp", "header.frame_id", "side", "speeds[0]", "teeth[0].wear"]
        );
        assert!(schema.has_time("header.stamp") && schema.has_number("speeds[7]"));
        for wrong in ["teeth[2].wear", "teeth.wear", "teeth[0]", "LEFT", "side.x", "speeds[a]", ""]
        {
            assert!(!schema.has(wrong), "{wrong}");
        }
    }

    #[test]
    fn a_type_that_holds_itself_or_is_missing_is_refused() {
        let error = |text| Schema::parse("a/B", text, Encoding::Ros1).unwrap_err();
        assert!(error("B[] children").contains("nested past the limit"));
        assert!(error("C c").contains("no definition of the type `a/C`"));
        assert!(error("float64").contains("no field"));
    }

    #[test]
    fn types_that_double_at_each_level_are_listed_in_bounded_time() {
        let level = |k: usize| format!("MSG: a/T{k}\nT{0} left\nT{0} right\n", k + 1);
        let text = String::from_iter((0..30).map(level)) + "MSG: a/T30\n";
        assert!(Schema::parse("a/T0", &text, Encoding::Ros1).unwrap().paths(100).is_empty());
    }
}
