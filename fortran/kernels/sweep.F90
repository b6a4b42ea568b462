!> Runs a tape, each operation over all lanes at once.
module dynowrap_sweep
   use, intrinsic :: iso_c_binding, only: c_int, wp => c_double
   use dynowrap_operations, only: op_abs, op_acos, op_acosh, op_add, op_asin, op_asinh, op_atan, op_atan2, op_atanh, &
      op_cos, op_cosh, op_divide, op_dot, op_equal, op_erf, op_exp, op_expm1, op_floor, &
      op_input, op_less, op_less_equal, op_log, op_log1p, op_lookup, op_maximum, &
      op_minimum, op_multiply, op_multiply_add, op_multiply_subtract, op_negate, op_output, &
      op_power, op_select, op_sin, op_sinh, op_sqrt, op_subtract, op_subtract_product, &
      op_tan, op_tanh
   implicit none (type, external)
   private
   public :: sweep

   integer, parameter :: lanes = KERNEL_LANES

   interface
      pure real(wp) function expm1(x) bind(c)
         import :: wp
         implicit none (type, external)
         real(wp), value :: x
      end function expm1

      pure real(wp) function log1p(x) bind(c)
         import :: wp
         implicit none (type, external)
         real(wp), value :: x
      end function log1p
   end interface
contains
   !> An instruction is (operation, target, a, b, c). The pairs of a dot product follow it; b counts them.
   subroutine sweep(length, code, n_tables, tables, n_registers, r, active, n_in, input, n_out, output) &
      bind(c, name="dynowrap_sweep_"//KERNEL_VARIANT)
      integer(c_int), value :: length, n_tables, n_registers, n_in, n_out
      integer(c_int), value :: active  !! Further lanes repeat the last active one.
      integer(c_int), intent(in) :: code(length)
      real(wp), intent(in) :: tables(n_tables), input(n_in, active)
      real(wp), intent(inout) :: r(lanes, n_registers), output(n_out, active)
      real(wp) :: v(lanes), other(lanes)
      integer :: next, operation, result, a, b, c, i

      next = 1
      do while (next < length)
         operation = code(next)
         result = code(next + 1)
         a = code(next + 2)
         b = code(next + 3)
         c = code(next + 4)
         next = next + 5
         select case (operation)
         case (op_input)
            do i = 1, lanes
               other(i) = input(a, min(i, active))
            end do
            v = other
         case (op_output)
            output(result, :) = r(:active, a)
            cycle
         case (op_dot)
            v = r(:, c)
            do i = next, next + 2*b - 1, 2
               v = v + r(:, code(i))*r(:, code(i + 1))
            end do
            next = next + 2*b
         case (op_lookup)
            do i = 1, lanes
               other(i) = tables(b + c + knots_up_to(r(i, a), tables(b:b + c - 1)))
            end do
            v = other
         case (op_expm1)
            v = [(expm1(r(i, a)), i=1, lanes)]
         case (op_log1p)
            v = [(log1p(r(i, a)), i=1, lanes)]
         case (op_add)
            v = r(:, a) + r(:, b)
         case (op_subtract)
            v = r(:, a) - r(:, b)
         case (op_multiply)
            v = r(:, a)*r(:, b)
         case (op_divide)
            v = r(:, a)/r(:, b)
         case (op_power)
            v = r(:, a)**r(:, b)
         case (op_atan2)
            v = atan2(r(:, a), r(:, b))
         case (op_minimum)
            v = merge(r(:, a), r(:, b), r(:, a) < r(:, b) .or. r(:, a) /= r(:, a))
         case (op_maximum)
            v = merge(r(:, a), r(:, b), r(:, a) > r(:, b) .or. r(:, a) /= r(:, a))
         case (op_less)
            v = merge(1.0_wp, 0.0_wp, r(:, a) < r(:, b))
         case (op_less_equal)
            v = merge(1.0_wp, 0.0_wp, r(:, a) <= r(:, b))
         case (op_equal)
            v = merge(1.0_wp, 0.0_wp, r(:, a) == r(:, b))
         case (op_negate)
            v = -r(:, a)
         case (op_floor)
            v = aint(r(:, a)) - merge(1.0_wp, 0.0_wp, aint(r(:, a)) > r(:, a))
         case (op_abs)
            v = abs(r(:, a))
         case (op_sqrt)
            v = sqrt(r(:, a))
         case (op_exp)
            v = exp(r(:, a))
         case (op_log)
            v = log(r(:, a))
         case (op_sin)
            v = sin(r(:, a))
         case (op_cos)
            v = cos(r(:, a))
         case (op_tan)
            v = tan(r(:, a))
         case (op_asin)
            v = asin(r(:, a))
         case (op_acos)
            v = acos(r(:, a))
         case (op_atan)
            v = atan(r(:, a))
         case (op_sinh)
            v = sinh(r(:, a))
         case (op_cosh)
            v = cosh(r(:, a))
         case (op_tanh)
            v = tanh(r(:, a))
         case (op_asinh)
            v = asinh(r(:, a))
         case (op_acosh)
            v = acosh(r(:, a))
         case (op_atanh)
            v = atanh(r(:, a))
         case (op_erf)
            v = erf(r(:, a))
         case (op_multiply_add)
            v = r(:, a)*r(:, b) + r(:, c)
         case (op_multiply_subtract)
            v = r(:, a)*r(:, b) - r(:, c)
         case (op_subtract_product)
            v = r(:, c) - r(:, a)*r(:, b)
         case (op_select)
            v = merge(r(:, b), r(:, c), r(:, a) /= 0)
         case default
            cycle
         end select
         r(:, result) = v
      end do
   end subroutine sweep

   pure integer function knots_up_to(x, knots) result(low)
      real(wp), intent(in) :: x, knots(:)
      integer :: high, middle

      low = 0
      high = size(knots)
      do while (low < high)
         middle = (low + high + 1)/2
         if (knots(middle) <= x) then
            low = middle
         else
            high = middle - 1
         end if
      end do
   end function knots_up_to
end module dynowrap_sweep
