use std::{fmt, ops::Range, path::PathBuf};

use miette::{Diagnostic, LabeledSpan, NamedSource, SourceCode};

/// What is wrong with a scenario, and where.
///
/// It prints as one line. As a [`Diagnostic`] it also shows the place in the file.
#[derive(Debug, thiserror::Error)]
pub struct ScenarioError {
    file: Box<NamedSource<String>>,
    problem: Problem,
}

/// A fault in a scenario whose file is not known yet.
#[derive(Debug)]
pub(crate) struct Problem {
    pub span: Option<Range<usize>>,
    pub message: String,
}

impl Problem {
    pub fn anywhere(message: impl ToString) -> Self {
        Self { span: None, message: message.to_string() }
    }

    pub fn in_file(self, name: &str, text: &str) -> ScenarioError {
        ScenarioError { file: NamedSource::new(name, text.to_owned()).into(), problem: self }
    }
}

impl ScenarioError {
    /// The line at fault, counting from one.
    pub fn line(&self) -> Option<usize> {
        let before = self.file.inner().bytes().take(self.problem.span.as_ref()?.start);
        Some(1 + before.filter(|&byte| byte == b'\n').count())
    }
}

impl fmt::Display for ScenarioError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        located(formatter, &self.file.name(), self.line(), &self.problem.message)
    }
}

impl Diagnostic for ScenarioError {
    fn source_code(&self) -> Option<&dyn SourceCode> {
        Some(&*self.file)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        // A line that fills the screen points at nothing.
        let line = self.file.inner().lines().nth(self.line()? - 1).filter(|line| line.len() < 400);
        let span = line.and(self.problem.span.clone())?;
        Some(Box::new(std::iter::once(LabeledSpan::underline(span))))
    }
}

/// Why a log cannot be read.
#[derive(Debug, thiserror::Error, Diagnostic)]
pub struct LogError {
    pub(crate) path: PathBuf,
    pub(crate) line: Option<usize>,
    pub(crate) message: String,
}

impl fmt::Display for LogError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        located(formatter, &self.path.display(), self.line, &self.message)
    }
}

fn located(
    out: &mut fmt::Formatter<'_>,
    file: &dyn fmt::Display,
    line: Option<usize>,
    message: &str,
) -> fmt::Result {
    match line {
        Some(line) => write!(out, "{file}, line {line}: {message}"),
        None => write!(out, "{file}: {message}"),
    }
}

/// "did you mean …?" if a choice is close to `given`, and otherwise all the choices.
pub(crate) fn suggest<'a>(given: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    let choices: Vec<_> = choices.into_iter().collect();
    let given: String = given.to_lowercase().chars().take(64).collect();
    let distance = |choice: &str| strsim::damerau_levenshtein(&given, &choice.to_lowercase());
    let nearest = choices.iter().map(|choice| (distance(choice), choice)).min();
    match nearest.filter(|(distance, choice)| *distance <= (choice.len() + 1) / 3) {
        Some((_, choice)) => format!("did you mean `{choice}`?"),
        None if choices.is_empty() => "none is allowed here".into(),
        None => format!("expected one of `{:.600}`", choices.join("`, `")),
    }
}
