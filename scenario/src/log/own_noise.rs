//! The columns in which a row brings its own noise.

use millman_estimation::{Matrix, Reading};

use super::{LogSpec, layout::Column, records::Cells};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum OwnNoise {
    Variances,
    Deviations,
    Covariance,
}

impl OwnNoise {
    /// How a log gives it, with the scenario's key and the columns' names.
    pub fn of(spec: &LogSpec) -> Option<(Self, &'static str, &[String])> {
        let ways = [
            (Self::Variances, "noise_columns", &spec.noise_columns),
            (Self::Deviations, "deviation_columns", &spec.deviation_columns),
            (Self::Covariance, "covariance_columns", &spec.covariance_columns),
        ];
        ways.into_iter().find_map(|(way, key, names)| Some((way, key, names.as_deref()?)))
    }

    /// Gives a reading its noise. The cells of a component that it lacks are not read.
    pub fn read(
        self,
        columns: &[Column],
        cells: &Cells,
        reading: &mut Reading,
    ) -> Result<(), String> {
        if self == Self::Covariance {
            reading.covariance = Some(covariance(columns, cells, reading)?.into());
            return Ok(());
        }
        let what = if self == Self::Variances { "variance" } else { "standard deviation" };
        let variance = |(component, column): (usize, &Column)| match column.read(cells)? {
            _ if !reading.has(component) => Ok(0.0),
            Some(value) if value >= 0.0 => {
                Ok(if self == Self::Variances { value } else { value * value })
            }
            _ => Err(format!("its {what} `{}` is missing or negative", column.label)),
        };
        reading.variances = Some(Box::new(
            columns.iter().enumerate().map(variance).collect::<Result<_, String>>()?,
        ));
        Ok(())
    }
}

fn covariance(columns: &[Column], cells: &Cells, reading: &Reading) -> Result<Matrix, String> {
    let size = reading.values.len();
    let is_whole = columns.len() == size * size;
    let places = (0..size).flat_map(|i| (if is_whole { 0 } else { i }..size).map(move |j| (i, j)));
    let mut matrix = Matrix::zeros(size, size);
    for ((i, j), column) in
        places.zip(columns).filter(|((i, j), _)| reading.has(*i) && reading.has(*j))
    {
        matrix[(i, j)] = column
            .read(cells)?
            .ok_or_else(|| format!("its covariance lacks `{}`", column.label))?;
        if !is_whole {
            matrix[(j, i)] = matrix[(i, j)];
        }
    }
    matrix.check_covariance().map_err(|why| format!("its covariance {why}"))?;
    Ok(matrix.symmetrized())
}
