!> Runs a tape, each operation over all lanes at once.
module dynowrap_sweep
   use, intrinsic :: iso_c_binding, only: c_int, wp => c_double
   use dynowrap_operations, only: op_abs, op_acos, op_acosh, op_add, op_asin, op_asinh, op_atan, op_atan2, op_atanh, &
      op_cos, op_cosh, op_divide, op_dot, op_equal, op_erf, op_exp, op_expm1, op_floor, &
      op_input, op_less, op_less_equal, op_log, op_log1p, op_lookup, op_maximum, &
      op_minimum, op_multiply, op_multiply_add, op_multiply_subtract, op_negate, op_output, &
      op_power, op_select, op_sin, op_sinh, op_sqrt, op_subtract, op_subtract_product, &
      op_tan, op_tanh, op_cbrt, op_erfc, op_hypot, op_log10, op_log2, op_or_else, op_quotient, op_remainder, &
      op_special
   use dynowrap_special_functions, only: special_value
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

      pure real(wp) function cbrt(x) bind(c)
         import :: wp
         implicit none (type, external)
         real(wp), value :: x
      end function cbrt

      pure real(wp) function log2(x) bind(c)
         import :: wp
         implicit none (type, external)
         real(wp), value :: x
      end function log2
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
      real(wp) :: total(lanes), x, y
      integer :: next, operation, result, a, b, c, i, pair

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
               r(i, result) = input(a, min(i, active))
            end do
         case (op_output)
            output(result, :) = r(:active, a)
         case (op_dot)
            ! A dot product has at least two pairs.
            !$omp simd
            do i = 1, lanes
               total(i) = r(i, c) + r(i, code(next))*r(i, code(next + 1))
            end do
            do pair = next + 2, next + 2*b - 4, 2
               !$omp simd
               do i = 1, lanes
                  total(i) = total(i) + r(i, code(pair))*r(i, code(pair + 1))
               end do
            end do
            next = next + 2*b
            !$omp simd
            do i = 1, lanes
               r(i, result) = total(i) + r(i, code(next - 2))*r(i, code(next - 1))
            end do
         case (op_lookup)
            do i = 1, lanes
               r(i, result) = tables(b + c + knots_up_to(r(i, a), tables(b:b + c - 1)))
            end do
         case (op_expm1)
            r(:, result) = [(expm1(r(i, a)), i=1, lanes)]
         case (op_log1p)
            r(:, result) = [(log1p(r(i, a)), i=1, lanes)]
         case (op_cbrt)
            r(:, result) = [(cbrt(r(i, a)), i=1, lanes)]
         case (op_log2)
            r(:, result) = [(log2(r(i, a)), i=1, lanes)]
         case (op_quotient)
            r(:, result) = [(quotient(r(i, a), r(i, b)), i=1, lanes)]
         case (op_remainder)
            r(:, result) = [(remainder(r(i, a), r(i, b), r(i, c)), i=1, lanes)]
         case (op_special)
            r(:, result) = special_value(r(:, a), nint(r(1, b)), nint(r(1, c)))
         case (op_add)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, a) + r(i, b)
            end do
         case (op_subtract)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, a) - r(i, b)
            end do
         case (op_multiply)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, a)*r(i, b)
            end do
         case (op_divide)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, a)/r(i, b)
            end do
         case (op_power)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, a)**r(i, b)
            end do
         case (op_atan2)
            !$omp simd
            do i = 1, lanes
               r(i, result) = atan2(r(i, a), r(i, b))
            end do
         case (op_minimum)
            !$omp simd
            do i = 1, lanes
               r(i, result) = merge(r(i, a), r(i, b), r(i, a) < r(i, b) .or. r(i, a) /= r(i, a))
            end do
         case (op_maximum)
            !$omp simd
            do i = 1, lanes
               r(i, result) = merge(r(i, a), r(i, b), r(i, a) > r(i, b) .or. r(i, a) /= r(i, a))
            end do
         case (op_less)
            !$omp simd
            do i = 1, lanes
               r(i, result) = merge(1.0_wp, 0.0_wp, r(i, a) < r(i, b))
            end do
         case (op_less_equal)
            !$omp simd
            do i = 1, lanes
               r(i, result) = merge(1.0_wp, 0.0_wp, r(i, a) <= r(i, b))
            end do
         case (op_equal)
            !$omp simd
            do i = 1, lanes
               r(i, result) = merge(1.0_wp, 0.0_wp, r(i, a) == r(i, b))
            end do
         case (op_negate)
            !$omp simd
            do i = 1, lanes
               r(i, result) = -r(i, a)
            end do
         case (op_floor)
            !$omp simd
            do i = 1, lanes
               r(i, result) = aint(r(i, a)) - merge(1.0_wp, 0.0_wp, aint(r(i, a)) > r(i, a))
            end do
         case (op_abs)
            !$omp simd
            do i = 1, lanes
               r(i, result) = abs(r(i, a))
            end do
         case (op_sqrt)
            !$omp simd
            do i = 1, lanes
               r(i, result) = sqrt(r(i, a))
            end do
         case (op_exp)
            !$omp simd
            do i = 1, lanes
               r(i, result) = exp(r(i, a))
            end do
         case (op_log)
            !$omp simd
            do i = 1, lanes
               r(i, result) = log(r(i, a))
            end do
         case (op_sin)
            !$omp simd
            do i = 1, lanes
               r(i, result) = sin(r(i, a))
            end do
         case (op_cos)
            !$omp simd
            do i = 1, lanes
               r(i, result) = cos(r(i, a))
            end do
         case (op_tan)
            !$omp simd
            do i = 1, lanes
               r(i, result) = tan(r(i, a))
            end do
         case (op_asin)
            !$omp simd
            do i = 1, lanes
               r(i, result) = asin(r(i, a))
            end do
         case (op_acos)
            !$omp simd
            do i = 1, lanes
               r(i, result) = acos(r(i, a))
            end do
         case (op_atan)
            !$omp simd
            do i = 1, lanes
               r(i, result) = atan(r(i, a))
            end do
         case (op_sinh)
            !$omp simd
            do i = 1, lanes
               r(i, result) = sinh(r(i, a))
            end do
         case (op_cosh)
            !$omp simd
            do i = 1, lanes
               r(i, result) = cosh(r(i, a))
            end do
         case (op_tanh)
            !$omp simd
            do i = 1, lanes
               r(i, result) = tanh(r(i, a))
            end do
         case (op_asinh)
            !$omp simd
            do i = 1, lanes
               r(i, result) = asinh(r(i, a))
            end do
         case (op_acosh)
            !$omp simd
            do i = 1, lanes
               r(i, result) = acosh(r(i, a))
            end do
         case (op_atanh)
            !$omp simd
            do i = 1, lanes
               r(i, result) = atanh(r(i, a))
            end do
         case (op_erf)
            !$omp simd
            do i = 1, lanes
               r(i, result) = erf(r(i, a))
            end do
         case (op_erfc)
            !$omp simd
            do i = 1, lanes
               r(i, result) = erfc(r(i, a))
            end do
         case (op_log10)
            !$omp simd
            do i = 1, lanes
               r(i, result) = log10(r(i, a))
            end do
         case (op_hypot)
            !$omp simd
            do i = 1, lanes
               r(i, result) = hypot(r(i, a), r(i, b))
            end do
         case (op_or_else)
            !$omp simd
            do i = 1, lanes
               r(i, result) = merge(r(i, a), r(i, b), r(i, a) == r(i, a))
            end do
         case (op_multiply_add)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, a)*r(i, b) + r(i, c)
            end do
         case (op_multiply_subtract)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, a)*r(i, b) - r(i, c)
            end do
         case (op_subtract_product)
            !$omp simd
            do i = 1, lanes
               r(i, result) = r(i, c) - r(i, a)*r(i, b)
            end do
         case (op_select)
            !$omp simd private(x, y)
            do i = 1, lanes
               x = r(i, b)
               y = r(i, c)
               r(i, result) = merge(x, y, r(i, a) /= 0)
            end do
         case default
            exit
         end select
      end do
   end subroutine sweep

   !> Python's divmod. It starts from the exact remainder, so 1 // 0.1 is 9 although 1/0.1 rounds to 10.
   pure subroutine divide_whole(a, b, whole, rest)
      real(wp), intent(in) :: a, b
      real(wp), intent(out) :: whole, rest

      rest = mod(a, b)
      whole = a/b
      if (b == 0) return
      whole = (a - rest)/b
      if (rest /= 0 .and. (rest < 0 .neqv. b < 0)) then
         rest = rest + b
         whole = whole - 1
      end if
      ! Only rounding keeps it from being whole. Halves go down.
      if (whole - anint(whole) == -0.5_wp) whole = whole - 0.5_wp
      whole = sign(anint(whole), a/b)
      rest = sign(rest, b)
   end subroutine divide_whole

   !> a/b, moved by its rounding error where that makes its floor a // b.
   pure real(wp) function quotient(a, b)
      real(wp), intent(in) :: a, b
      real(wp) :: whole, rest

      call divide_whole(a, b, whole, rest)
      quotient = a/b
      if (quotient >= whole + 1) quotient = nearest(whole + 1, -1.0_wp)
      if (.not. quotient > whole .or. b == 0) quotient = whole
   end function quotient

   !> a - b*times, which is exactly a % b if `times` is a // b.
   pure real(wp) function remainder(a, b, times) result(rest)
      real(wp), intent(in) :: a, b, times
      real(wp) :: whole

      call divide_whole(a, b, whole, rest)
      if (whole /= times) rest = rest + b*(whole - times)
   end function remainder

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
