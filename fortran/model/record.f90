!> Reads a `dynowrap._trace.record.Record`, whose nodes count from 0, into a graph.
!>
!> The graph drops 0*x, 0 + x and the like. That changes a value only if x is not finite, or if the sign of a zero
!> shows later, as in atan2(0 - y, -1). In those places the record's zero becomes a literal, which stays.
module dynowrap_record
   use dynowrap_graph, only: graph_t, is_step, operand_count, zero
   use dynowrap_kinds, only: wp, all_finite, is_finite
   use dynowrap_operations, only: op_abs, op_add, op_asinh, op_atan, op_atan2, op_cbrt, op_constant, op_cos, &
      op_divide, op_equal, op_erf, op_erfc, op_floor, op_hypot, op_less, op_less_equal, op_lookup, op_maximum, &
      op_minimum, op_multiply, op_negate, op_power, op_quotient, op_select, op_sin, op_special, op_subtract, op_tan, &
      op_tanh
   implicit none (type, external)
   private
   public :: is_valid, read_record
contains
   pure logical function is_valid(n_in, code, n_constants, outputs)
      integer, intent(in) :: n_in, code(:, n_in:), n_constants, outputs(:)
      integer :: k

      is_valid = .false.
      do k = n_in, n_in + size(code, 2) - 1
         associate (op => code(1, k), fields => code(2:, k))
            if (op < op_constant .or. op > op_special .or. any(fields < 0)) return
            if (any(fields(:operand_count(op)) >= k)) return
            if (op == op_constant .and. fields(1) >= n_constants) return
            if (op == op_lookup .and. fields(2) + 2*real(fields(3), wp) >= n_constants) return
         end associate
      end do
      is_valid = all(outputs >= 0 .and. outputs < n_in + size(code, 2))
   end function is_valid

   subroutine read_record(n_in, code, constants, outputs, graph, nodes)
      integer, intent(in) :: n_in, code(:, n_in:), outputs(:)
      real(wp), intent(in) :: constants(0:)
      type(graph_t), intent(out) :: graph
      integer, allocatable, intent(out) :: nodes(:)  !! Of the outputs.
      integer :: image(0:n_in + size(code, 2) - 1), fields(3), k, i, op
      logical, dimension(0:size(image) - 1) :: finite, signed

      call graph%start(constants(:merge(size(constants), 0, any(code(1, :) == op_lookup)) - 1))
      call mark_finite(n_in, code, constants, finite)
      call mark_signed(n_in, code, signed)
      do k = 1, n_in
         image(k - 1) = graph%input(k)
      end do
      do k = n_in, size(image) - 1
         op = code(1, k)
         fields = code(2:, k)
         if (op == op_constant) then
            image(k) = graph%constant(constants(fields(1)))
            if (image(k) == zero .and. signed(k)) image(k) = graph%literal(constants(fields(1)))
            cycle
         end if
         if (op == op_lookup) fields(2) = fields(2) + 1
         do i = 1, operand_count(op)
            fields(i) = image(fields(i))
            if (fields(i) == zero .and. op == op_multiply .and. .not. finite(k)) fields(i) = graph%literal(0.0_wp)
         end do
         image(k) = graph%apply(op, fields(1), fields(2), fields(3))
      end do
      nodes = image(outputs)
   end subroutine read_record

   !> The nodes that are finite whenever the inputs are, unless sums and products overflow.
   pure subroutine mark_finite(n_in, code, constants, finite)
      integer, intent(in) :: n_in, code(:, n_in:)
      real(wp), intent(in) :: constants(0:)
      logical, intent(out) :: finite(0:)
      real(wp) :: number
      integer :: k

      finite = .true.
      do k = n_in, size(finite) - 1
         associate (op => code(1, k), a => code(2, k), b => code(3, k), c => code(4, k))
            select case (op)
            case (op_constant)
               finite(k) = is_finite(constants(a))
            case (op_less, op_less_equal, op_equal)
            case (op_lookup)
               finite(k) = all_finite(constants(b + c:b + 2*c))
            case (op_select)
               finite(k) = finite(b) .and. finite(c)
            case (op_add, op_subtract, op_multiply, op_minimum, op_maximum, op_atan2, op_hypot)
               finite(k) = finite(a) .and. finite(b)
            case (op_negate, op_abs, op_floor, op_sin, op_cos, op_tan, op_atan, op_tanh, op_asinh, op_erf, op_erfc, &
                  op_cbrt)
               finite(k) = finite(a)
            case (op_divide, op_power)
               finite(k) = finite(a) .and. finite(b) .and. b >= n_in
               if (finite(k)) finite(k) = code(1, b) == op_constant
               if (.not. finite(k)) cycle
               number = constants(code(2, b))
               finite(k) = merge(number /= 0, number >= 0 .and. number == aint(number), op == op_divide)
            case default
               finite(k) = .false.
            end select
         end associate
      end do
   end subroutine mark_finite

   !> The nodes at which the sign of a zero can reach an angle, or turn into the sign of an infinity.
   pure subroutine mark_signed(n_in, code, signed)
      integer, intent(in) :: n_in, code(:, n_in:)
      logical, intent(out) :: signed(0:)
      integer :: k, i

      signed = .false.
      do k = size(signed) - 1, n_in, -1
         associate (op => code(1, k), fields => code(2:, k))
            if (op == op_divide .or. op == op_quotient) signed(fields(2)) = .true.
            if (.not. (signed(k) .or. op == op_atan2) .or. (is_step(op) .and. op /= op_floor)) cycle
            do i = 1, operand_count(op)
               signed(fields(i)) = .true.
            end do
         end associate
      end do
   end subroutine mark_signed
end module dynowrap_record
