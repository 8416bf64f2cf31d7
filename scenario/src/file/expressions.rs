//! The `[expressions]` table, and the names that formulas may use.

use millman_estimation::Formula;

use super::field::{Field, Parsed, Table};
use crate::formula::{Expression, Scope};

/// Expressions in a scenario.
const EXPRESSIONS: usize = 256;
/// Different names of inputs' values and known columns, among which an expression's are looked up.
const GIVEN_NAMES: usize = 1024;

/// Appends the table's expressions. Each is checked here, so that a mistake is shown where it is made.
pub(super) fn read(
    root: &Table,
    states: &[String],
    expressions: &mut Vec<Expression>,
) -> Parsed<()> {
    let Some(table) = root.get("expressions") else { return Ok(()) };
    let (entries, given) = (table.entries()?, all_given(root));
    table.require(
        entries.len() <= EXPRESSIONS,
        format!("is past the limit of {EXPRESSIONS} entries"),
    )?;
    table.require(
        given.len() <= GIVEN_NAMES,
        format!(
            "cannot be used with more than {GIVEN_NAMES} names of inputs' values and known columns"
        ),
    )?;
    for (name, field) in entries {
        let scope = Scope { variables: states, given: &given, expressions, expanded: None };
        require_free(&field, name, scope, "rename it")?;
        let text = match field.formula_in(scope)? {
            Formula::Number(value) => format!("{value:?}"),
            _ => field.text()?.to_owned(),
        };
        expressions.push(Expression { name: name.to_owned(), text });
    }
    Ok(())
}

/// The names of every input's values and every sensor's known columns. Their own tables check them.
fn all_given(root: &Table) -> Vec<String> {
    let items = |key| root.get(key).and_then(|list| list.list().ok()).unwrap_or_default();
    let of_inputs = items("input")
        .into_iter()
        .filter_map(|input| input.peek("names").or(input.peek("columns")));
    let lists =
        of_inputs.chain(items("sensor").into_iter().filter_map(|sensor| sensor.peek("known")));
    let names = lists.filter_map(|list| list.each(Field::name).ok()).flatten();
    Vec::from_iter(names.collect::<std::collections::BTreeSet<_>>())
}

/// Refuses a name that formulas cannot spell, or that means something else to them already.
pub(super) fn require_free(field: &Field, name: &str, scope: Scope, remedy: &str) -> Parsed<()> {
    let is_among = |names: &[String]| names.iter().any(|other| other == name);
    let is_word = name.starts_with(|first: char| !first.is_ascii_digit())
        && name.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
    let faults = [
        (!is_word, "formulas cannot spell, since they take only letters, digits and `_`"),
        (name == "t" || name == "pi", "formulas use already"),
        (is_among(scope.variables), "is a state too"),
        (is_among(scope.given), "is an input's value or a known column too"),
        (scope.expressions.iter().any(|other| other.name == name), "is an expression too"),
    ];
    match faults.into_iter().find(|(holds, _)| *holds) {
        Some((_, why)) => {
            Err(field.problem(format!("has the name `{name:.80}`, which {why}: {remedy}")))
        }
        None => Ok(()),
    }
}

/// Reads a list of new names for formulas, and appends them to `given`.
pub(super) fn declare(
    list: &Field,
    scope: Scope,
    given: &mut Vec<String>,
    remedy: &str,
) -> Parsed<Vec<String>> {
    let (items, first, most) =
        (list.list()?, given.len(), millman_estimation::limits::READING_SIZE);
    list.require((1..=most).contains(&items.len()), format!("needs 1 to {most} names"))?;
    for item in items {
        let name = item.name()?;
        require_free(&item, &name, Scope { given, ..scope }, remedy)?;
        given.push(name);
    }
    Ok(given[first..].to_vec())
}
