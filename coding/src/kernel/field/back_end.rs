//! The shared kernels, compiled with one back end's instructions.

/// Implements [`Field`](super::Field) for a lane type whose values prove that the processor has `$features`.
macro_rules! back_end {
    ($lanes:ty, $name:literal, $features:literal) => {
        impl super::Field for $lanes {
            fn name(&self) -> &'static str {
                $name
            }

            back_end!(@step $lanes, $features, Lanes::multiply(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]));
            back_end!(@step $lanes, $features, rows::gather(factors: &[u8], rows: &[u8], sum: &mut [u8]));
            back_end!(@step $lanes, $features, rows::scatter(factors: &[u8], row: &[u8], sums: &mut [u8]));
        }
    };
    (@step $lanes:ty, $features:literal, $module:ident::$step:ident($($argument:ident: $type:ty),*)) => {
        fn $step(&self, $($argument: $type),*) {
            #[target_feature(enable = $features)]
            fn enabled(lanes: $lanes, $($argument: $type),*) {
                $module::$step(lanes, $($argument),*);
            }
            // SAFETY: `self` proves the features.
            unsafe { enabled(*self, $($argument),*) }
        }
    };
}
