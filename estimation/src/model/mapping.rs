use std::borrow::Cow;

use crate::{Context, Formula, Gaussian, Matrix, Vector, angle::wrap_components};

/// A matrix whose entries may be formulas in t.
#[derive(Clone, Debug)]
pub struct TimeMatrix {
    pub(super) constant: Matrix,
    pub(super) varying: Vec<((usize, usize), Formula)>,
}

impl TimeMatrix {
    /// The matrix whose entry at each row and column is given by a function.
    pub fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> Formula) -> Self {
        let mut varying = Vec::new();
        let constant = Matrix::from_fn(rows, columns, |row, column| match entry(row, column) {
            Formula::Number(value) => value,
            formula => {
                varying.push(((row, column), formula));
                0.0
            }
        });
        Self { constant, varying }
    }

    /// Its numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        self.constant.shape()
    }

    /// Whether no entry depends on t.
    pub fn is_constant(&self) -> bool {
        self.varying.is_empty()
    }

    /// Its value at so many seconds since the prior.
    pub fn at(&self, time: f64) -> Cow<'_, Matrix> {
        let mut matrix = Cow::Borrowed(&self.constant);
        for (place, formula) in &self.varying {
            matrix.to_mut()[*place] = formula.value(&[], time);
        }
        matrix
    }
}

impl From<Matrix> for TimeMatrix {
    fn from(constant: Matrix) -> Self {
        Self { constant, varying: Vec::new() }
    }
}

/// A vector function of the state and the time: the dynamics, or what a sensor reads.
#[derive(Clone, Debug)]
pub struct Mapping {
    pub(super) form: Form,
    linear: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Form {
    Matrix(Box<TimeMatrix>),
    Formulas(Vec<Formula>),
}

/// How a nonlinear function is made linear.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Linearization {
    /// By its Jacobian at the mean.
    #[default]
    Extended,
    /// By regression over sigma points.
    Unscented,
}

/// f(x) ≈ value + jacobian · (x − m), with an error of covariance `linearization_error`.
pub(crate) struct Linearized {
    pub value: Vector,
    pub jacobian: Matrix,
    pub linearization_error: Option<Matrix>,
}

impl Mapping {
    /// f(x, t) = A(t) x
    pub fn matrix(matrix: impl Into<TimeMatrix>) -> Self {
        Self { form: Form::Matrix(Box::new(matrix.into())), linear: true }
    }

    /// One formula per component of the value.
    pub fn formulas(formulas: Vec<Formula>) -> Self {
        let linear = formulas.iter().all(|formula| formula.degree().is_some_and(|d| d <= 1));
        Self { form: Form::Formulas(formulas), linear }
    }

    /// The size of its value.
    pub fn outputs(&self) -> usize {
        match &self.form {
            Form::Matrix(matrix) => matrix.shape().0,
            Form::Formulas(formulas) => formulas.len(),
        }
    }

    /// True for matrices and for affine formulas.
    pub fn is_linear(&self) -> bool {
        self.linear
    }

    pub(crate) fn is_matrix(&self) -> bool {
        matches!(self.form, Form::Matrix(_))
    }

    pub(super) fn constant_matrix(&self) -> Option<&Matrix> {
        match &self.form {
            Form::Matrix(matrix) if matrix.is_constant() => Some(&matrix.constant),
            _ => None,
        }
    }

    /// Whether it does not depend on t.
    pub fn is_constant(&self) -> bool {
        match &self.form {
            Form::Matrix(matrix) => matrix.is_constant(),
            Form::Formulas(formulas) => !formulas.iter().any(Formula::uses_time),
        }
    }

    /// f
    pub fn evaluate(&self, context: Context) -> Vector {
        match &self.form {
            Form::Matrix(matrix) => matrix.at(context.time).mul_slice(context.state),
            Form::Formulas(formulas) => formulas.iter().map(|f| f.evaluate(context)).collect(),
        }
    }

    /// f and ∂f/∂x.
    pub fn evaluate_with_jacobian(&self, context: Context) -> (Vector, Matrix) {
        match &self.form {
            Form::Matrix(matrix) => {
                let matrix = matrix.at(context.time).into_owned();
                (matrix.mul_slice(context.state), matrix)
            }
            Form::Formulas(formulas) => {
                let mut values = Vector::zeros(formulas.len());
                let mut jacobian = Matrix::zeros(formulas.len(), context.state.len());
                for (row, formula) in formulas.iter().enumerate() {
                    let (value, gradient) = formula.evaluate_with_gradient(context);
                    values[row] = value;
                    jacobian.row_mut(row).copy_from_slice(&gradient);
                }
                (values, jacobian)
            }
        }
    }

    /// [`Mapping::evaluate`] at a state and a time.
    pub fn value(&self, state: &Vector, time: f64) -> Vector {
        self.evaluate(Context::new(state, time))
    }

    /// [`Mapping::evaluate_with_jacobian`] at a state and a time.
    pub fn value_and_jacobian(&self, state: &Vector, time: f64) -> (Vector, Matrix) {
        self.evaluate_with_jacobian(Context::new(state, time))
    }

    /// Linearises at the context's state, which is the first components of the mean of `around`.
    /// The listed outputs are angles.
    pub(crate) fn linearize(
        &self,
        method: Linearization,
        context: Context,
        around: &Gaussian,
        angles: &[usize],
    ) -> Linearized {
        if self.linear || method == Linearization::Extended {
            let (value, jacobian) = self.evaluate_with_jacobian(context);
            return Linearized { value, jacobian, linearization_error: None };
        }
        let around = around.leading(context.state.len());
        Linearized::unscented(&around, angles, |state| self.evaluate(context.with_state(state)))
    }
}

impl Linearized {
    /// Statistical linear regression: with yₖ± = f(m ± γLₖ) and Dₖ = (yₖ₊ − yₖ₋)/2γ, the Jacobian
    /// is DL⁻¹, and the error is the part of the points' covariance that DDᵀ leaves.
    ///
    /// A Kalman step on the result equals the unscented filter's.
    pub fn unscented(around: &Gaussian, angles: &[usize], f: impl Fn(&Vector) -> Vector) -> Self {
        let points = around.sigma_points();
        let center = f(&points.mean);
        let from_center = |column, side| {
            let mut offset = f(&points.point(column, side)) - &center;
            wrap_components(&mut offset, angles);
            offset
        };
        let mut differences = Matrix::zeros(points.mean.len(), center.len());
        let mut bias = Vector::zeros(center.len());
        let mut midpoints = Vec::new();
        for column in 0..points.mean.len() {
            let (above, below) = (from_center(column, 1.0), from_center(column, -1.0));
            let difference = (&above - &below).scaled(0.5 / points.distance);
            differences.row_mut(column).copy_from_slice(&difference);
            let midpoint = (above + &below).scaled(0.5);
            bias.add_scaled(2.0 * points.side_weight(), &midpoint);
            midpoints.push(midpoint);
        }
        let mut linearization_error = Matrix::outer(&bias, &bias).scaled(points.center_weight);
        for midpoint in midpoints {
            let deviation = midpoint - &bias;
            linearization_error
                .add_scaled(2.0 * points.side_weight(), &Matrix::outer(&deviation, &deviation));
        }
        let jacobian = points.factor.solve_upper(differences).transpose();
        Self { value: center + &bias, jacobian, linearization_error: Some(linearization_error) }
    }
}
