!> The operations of graphs and tapes. Up to `op_special`, `dynowrap._trace.record.Op` has the same numbers,
!> and says what each means. Records are pickled, so those numbers never change.
module dynowrap_operations
   implicit none (type, external)
   private

   integer, parameter, public :: op_constant = 1
   integer, parameter, public :: op_add = 2, op_subtract = 3, op_multiply = 4, op_divide = 5, op_power = 6, &
                                 op_atan2 = 7, op_minimum = 8, op_maximum = 9, op_less = 10, op_less_equal = 11, &
                                 op_equal = 12
   integer, parameter, public :: op_negate = 13, op_abs = 14, op_floor = 15, op_sqrt = 16, op_exp = 17, &
                                 op_expm1 = 18, op_log = 19, op_log1p = 20, op_sin = 21, op_cos = 22, op_tan = 23, &
                                 op_asin = 24, op_acos = 25, op_atan = 26, op_sinh = 27, op_cosh = 28, op_tanh = 29, &
                                 op_asinh = 30, op_acosh = 31, op_atanh = 32, op_erf = 33
   integer, parameter, public :: op_select = 34, op_lookup = 35
   integer, parameter, public :: op_erfc = 36, op_cbrt = 37, op_log2 = 38, op_log10 = 39
   integer, parameter, public :: op_hypot = 40, op_or_else = 41, op_quotient = 42
   integer, parameter, public :: op_remainder = 43, op_special = 44
   integer, parameter, public :: op_input = 45
   integer, parameter, public :: op_dot = 46  !! A sum of products, plus an addend.
   !> On tapes only.
   integer, parameter, public :: op_output = 47, op_multiply_add = 48, op_multiply_subtract = 49, &
                                 op_subtract_product = 50
end module dynowrap_operations
