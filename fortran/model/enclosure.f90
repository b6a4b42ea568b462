!> Runs a graph on intervals: bounds on all the values that its outputs take, and which of its tests can change.
!>
!> Over a box, the bounds exceed the true range in proportion to the box. Along a path, each node is also cut to its
!> mean value form, value at the centre + slope*[-radius, radius], whose excess goes with the square of the radius.
!> Where a node jumps, or is not finite, what follows it has the bounds of the box alone.
module dynowrap_enclosure
   use dynowrap_graph, only: graph_t, node_t, is_step, operand_count, zero
   use dynowrap_interval_rules, only: can_be_false, can_be_true, crosses_cut, lookup_range, piece_of, range_of, slope_of
   use dynowrap_intervals, only: interval_t, operator(-), empty, hull, is_bounded, is_empty, is_point, point, square, &
                                 whole_line
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_operations, only: op_abs, op_atan2, op_constant, op_dot, op_equal, op_floor, op_input, op_less, &
                                  op_less_equal, op_lookup, op_maximum, op_minimum, op_multiply, op_or_else, op_select
   use dynowrap_status, only: status_bad_argument, status_ok, status_too_large
   use dynowrap_tape, only: tape_t
   implicit none (type, external)
   private

   type(interval_t), parameter :: still = interval_t(0.0_wp, 0.0_wp)
   !> A mean value form is widened by this share of its terms, which covers its own roundings.
   real(wp), parameter :: slack = 4*epsilon(1.0_wp)

   !> It keeps no reference to the graph, and holds scratch space, so one thread uses it at a time.
   type, public :: enclosure_t
      !> Tests are the places where an output can jump or kink: comparisons, floor, lookups, min, max, abs, the cut of
      !> atan2, and the end of a domain where NaN is passed over.
      integer :: n_tests = 0
      logical, allocatable :: is_jump(:)  !! (n_tests) False for min, max and abs, which only kink.
      type(node_t), allocatable :: nodes(:)       !! Those in use, renumbered. An operand that a node lacks is `zero`.
      integer, allocatable :: outputs(:), tests(:)
      real(wp), allocatable :: tables(:), values(:)
      type(interval_t), allocatable :: ranges(:), slopes(:)
      logical, allocatable :: marks(:)
      type(tape_t) :: tape  !! Gives `values`.
   contains
      procedure, non_overridable :: start, over_box, along_path, output_slopes, switching_outputs, changing_tests
      procedure, non_overridable :: tests_at, can_change
   end type enclosure_t
contains
   !> `outputs` are any nodes that need no dot product, such as those of a `traced_model_t` or of its Jacobian.
   subroutine start(self, graph, outputs, status)
      class(enclosure_t), intent(out) :: self
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: outputs(:)
      integer, intent(out) :: status
      integer, allocatable :: place(:), used(:)
      integer :: k, n, error

      allocate (place(max(maxval(outputs), zero)), source=0)
      do k = 1, size(outputs)
         place(outputs(k)) = 1
      end do
      place(zero) = 1
      call graph%mark_operands(place)
      used = pack([(k, k=1, size(place))], place /= 0)
      n = size(used)
      place(used) = [(k, k=1, n)]
      status = status_bad_argument
      if (any(graph%nodes(used)%op == op_dot)) return
      allocate (self%nodes(n), self%values(n), self%ranges(n), self%slopes(n), self%marks(n), stat=error)
      status = status_too_large
      if (error /= 0) return
      do k = 1, n
         self%nodes(k) = renumbered(graph%nodes(used(k)), place)
         if (graph%is_constant(used(k))) self%ranges(k) = point(graph%value_of(used(k)))
      end do
      self%slopes = still
      self%tables = graph%tables
      self%outputs = place(outputs)
      self%tests = pack([(k, k=1, n)], jumps(self%nodes%op) .or. kinks(self%nodes%op))
      self%n_tests = size(self%tests)
      self%is_jump = jumps(self%nodes(self%tests)%op)
      call self%tape%lay_out(graph, used, .false., status)
      if (status /= status_ok) self%n_tests = 0
   end subroutine start

   pure type(node_t) function renumbered(node, place)
      type(node_t), intent(in) :: node
      integer, intent(in) :: place(:)
      integer :: fields(3), n

      n = operand_count(node%op)
      fields = [node%a, node%b, node%c]
      fields(:n) = place(fields(:n))
      if (node%op /= op_input .and. node%op /= op_lookup) fields(n + 1:) = zero
      renumbered = node_t(node%op, fields(1), fields(2), fields(3))
   end function renumbered

   elemental logical function jumps(op)
      integer, intent(in) :: op

      jumps = is_step(op) .or. op == op_atan2 .or. op == op_or_else
   end function jumps

   elemental logical function kinks(op)
      integer, intent(in) :: op

      kinks = op == op_abs .or. op == op_minimum .or. op == op_maximum
   end function kinks

   !> Bounds on the outputs for all inputs in the box.
   subroutine over_box(self, box, bounds)
      class(enclosure_t), intent(inout) :: self
      type(interval_t), intent(in) :: box(:)      !! (inputs)
      type(interval_t), intent(out) :: bounds(:)  !! (outputs)
      integer :: k

      do k = 1, size(self%nodes)
         if (self%nodes(k)%op /= op_constant) self%ranges(k) = node_range(self, self%nodes(k), box)
      end do
      do k = 1, size(bounds)
         bounds(k) = self%ranges(self%outputs(k))
      end do
   end subroutine over_box

   !> Bounds on the outputs along any path z(s), |s| <= radius, that stays in the box, has z(0) = centre, and whose
   !> slopes dz/ds stay within `slopes`. An input that jumps has the whole line for its slope.
   subroutine along_path(self, box, centre, slopes, radius, bounds)
      class(enclosure_t), intent(inout) :: self
      type(interval_t), intent(in) :: box(:), slopes(:)  !! (inputs)
      real(wp), intent(in) :: centre(:), radius
      type(interval_t), intent(out) :: bounds(:)         !! (outputs)
      integer :: k

      call self%tape%run(centre, self%values)
      do k = 1, size(self%nodes)
         if (self%nodes(k)%op == op_constant) cycle
         self%ranges(k) = node_range(self, self%nodes(k), box)
         if (self%nodes(k)%op >= op_less .and. self%nodes(k)%op <= op_equal) call compare_by_gap(self, k, radius)
         self%slopes(k) = node_slope(self, self%nodes(k), self%ranges(k), slopes)
         call cut_to_mean_value_form(self%ranges(k), self%values(k), self%slopes(k), radius)
      end do
      do k = 1, size(bounds)
         bounds(k) = self%ranges(self%outputs(k))
      end do
   end subroutine along_path

   !> After `along_path`: bounds on the outputs' slopes. One that excludes zero shows a monotone output.
   pure subroutine output_slopes(self, slopes)
      class(enclosure_t), intent(in) :: self
      type(interval_t), intent(out) :: slopes(:)  !! (outputs)
      integer :: k

      do k = 1, size(slopes)
         slopes(k) = self%slopes(self%outputs(k))
      end do
   end subroutine output_slopes

   type(interval_t) function node_range(self, node, box) result(y)
      type(enclosure_t), intent(in) :: self
      type(node_t), intent(in) :: node
      type(interval_t), intent(in) :: box(:)

      associate (r => self%ranges, a => node%a, b => node%b, c => node%c)
         if (node%op == op_input) then
            y = box(a)
         else if (node%op == op_lookup) then
            y = lookup_range(r(a), self%tables(b:b + c - 1), self%tables(b + c:b + 2*c))
         else if (node%op == op_select) then
            y = hull(merge(r(b), empty, can_be_true(r(a))), merge(r(c), empty, can_be_false(r(a))))
         else if (node%op == op_multiply .and. a == b) then
            y = square(r(a))
         else if (node%op == op_equal .and. a == b) then  ! A test for NaN.
            y = interval_t(merge(0.0_wp, 1.0_wp, r(a)%undefined), merge(0.0_wp, 1.0_wp, is_empty(r(a))))
         else
            y = range_of(node%op, r(a), r(b), r(c))
         end if
      end associate
   end function node_range

   type(interval_t) function node_slope(self, node, y, input_slopes) result(dy)
      type(enclosure_t), intent(in) :: self
      type(node_t), intent(in) :: node
      type(interval_t), intent(in) :: y, input_slopes(:)

      dy = whole_line
      associate (r => self%ranges, s => self%slopes, a => node%a, b => node%b, c => node%c)
         if (is_point(y)) then
            dy = still
         else if (node%op == op_input) then
            dy = input_slopes(a)
         else if (node%op == op_select) then
            if (.not. can_be_false(r(a))) dy = s(b)
            if (.not. can_be_true(r(a))) dy = s(c)
         else if (is_bounded(y) .and. .not. is_step(node%op)) then
            dy = slope_of(node%op, r(a), r(b), r(c), y, s(a), s(b))
         end if
      end associate
   end function node_slope

   !> The ranges of two sides that move together overlap although the sides never meet.
   subroutine compare_by_gap(self, k, radius)
      type(enclosure_t), intent(inout) :: self
      integer, intent(in) :: k
      real(wp), intent(in) :: radius
      type(interval_t) :: gap

      associate (r => self%ranges, a => self%nodes(k)%a, b => self%nodes(k)%b)
         if (is_point(r(k)) .or. .not. (is_bounded(r(a)) .and. is_bounded(r(b)))) return
         gap = r(a) - r(b)
         call cut_to_mean_value_form(gap, self%values(a) - self%values(b), self%slopes(a) - self%slopes(b), radius)
         r(k) = range_of(self%nodes(k)%op, gap, still, still)
      end associate
   end subroutine compare_by_gap

   pure subroutine cut_to_mean_value_form(y, centre, slope, radius)
      type(interval_t), intent(inout) :: y
      real(wp), intent(in) :: centre, radius
      type(interval_t), intent(in) :: slope
      real(wp) :: reach

      reach = max(-slope%low, slope%high)*radius
      if (.not. (is_finite(reach) .and. is_finite(centre)) .or. is_point(y)) return
      reach = reach + slack*(reach + abs(centre))
      y%low = min(max(y%low, centre - reach), centre)
      y%high = max(min(y%high, centre + reach), centre)
   end subroutine cut_to_mean_value_form

   !> Whether node k is a test that can change within the bounds found last.
   pure logical function can_change(self, k)
      class(enclosure_t), intent(in) :: self
      integer, intent(in) :: k

      associate (r => self%ranges, a => self%nodes(k)%a, b => self%nodes(k)%b)
         select case (self%nodes(k)%op)
         case (op_abs)
            can_change = r(a)%low < 0 .and. r(a)%high > 0
         case (op_minimum, op_maximum)
            can_change = r(a)%low < r(b)%high .and. r(b)%low < r(a)%high
         case (op_atan2)
            can_change = crosses_cut(r(a), r(b)) .and. .not. (is_point(r(a)) .and. r(b)%high < 0)
         case (op_or_else)
            can_change = r(a)%undefined .and. .not. is_empty(r(a))
         case default
            can_change = is_step(self%nodes(k)%op) .and. .not. is_point(r(k))
         end select
      end associate
   end function can_change

   !> The operands that can move node k within the bounds found last; `zero` in place of the others.
   pure function live_operands(self, k) result(operands)
      type(enclosure_t), intent(in) :: self
      integer, intent(in) :: k
      integer :: operands(3)

      associate (r => self%ranges, op => self%nodes(k)%op, a => self%nodes(k)%a, b => self%nodes(k)%b)
         operands = [a, b, self%nodes(k)%c]
         operands(merge(0, operand_count(op), is_point(r(k))) + 1:) = zero
         select case (op)
         case (op_select)
            if (.not. can_be_true(r(a))) operands(2) = zero
            if (.not. can_be_false(r(a))) operands(3) = zero
         case (op_or_else)
            if (.not. r(a)%undefined) operands(2) = zero
         case (op_minimum, op_maximum)
            if (r(k)%undefined) return
            if (r(a)%high < r(b)%low) operands(merge(2, 1, op == op_minimum)) = zero
            if (r(b)%high < r(a)%low) operands(merge(1, 2, op == op_minimum)) = zero
         case default
         end select
      end associate
   end function live_operands

   !> After `over_box` or `along_path`: whether each output depends there on a test that can change.
   pure subroutine switching_outputs(self, switching)
      class(enclosure_t), intent(inout) :: self
      logical, intent(out) :: switching(:)  !! (outputs)
      integer :: k, operands(3)

      switching = .false.
      if (self%n_tests == 0) return
      self%marks = .false.
      do k = 1, size(self%nodes)
         if (is_point(self%ranges(k))) cycle
         operands = live_operands(self, k)
         self%marks(k) = can_change(self, k) .or. any(self%marks(operands))
      end do
      do k = 1, size(switching)
         switching(k) = self%marks(self%outputs(k))
      end do
   end subroutine switching_outputs

   !> After `over_box` or `along_path`: which tests can change there and so move an output.
   pure subroutine changing_tests(self, changing)
      class(enclosure_t), intent(inout) :: self
      logical, intent(out) :: changing(:)  !! (n_tests)
      integer :: k, i, operands(3)

      if (self%n_tests == 0) return
      self%marks = .false.
      do k = 1, size(self%outputs)
         self%marks(self%outputs(k)) = .true.
      end do
      do k = size(self%nodes), 1, -1
         if (.not. self%marks(k)) cycle
         operands = live_operands(self, k)
         do i = 1, size(operands)
            self%marks(operands(i)) = .true.
         end do
      end do
      do i = 1, self%n_tests
         k = self%tests(i)
         changing(i) = self%marks(k) .and. can_change(self, k) .and. .not. is_point(self%ranges(k))
      end do
   end subroutine changing_tests

   !> The tests at a point, for locating a switch. The bounds found last are kept.
   subroutine tests_at(self, x, arguments, sides)
      class(enclosure_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      !> (n_tests) A floor switches where its argument is whole, a lookup at its knots, the passing over of NaN where
      !> its argument becomes NaN, and all others where it is zero.
      real(wp), intent(out) :: arguments(:)
      !> (n_tests) Whole numbers that name the piece, and so differ on the two sides of a switch. Never NaN.
      real(wp), intent(out) :: sides(:)
      integer :: i

      call self%tape%run(x, self%values)
      do i = 1, self%n_tests
         associate (node => self%nodes(self%tests(i)), v => self%values)
            arguments(i) = v(node%a)
            if (any(node%op == [op_less, op_less_equal, op_equal, op_minimum, op_maximum])) then
               arguments(i) = v(node%a) - v(node%b)
            end if
            select case (node%op)
            case (op_less, op_less_equal, op_floor)
               sides(i) = merge(v(self%tests(i)), huge(sides), v(self%tests(i)) == v(self%tests(i)))
            case (op_equal)
               sides(i) = merge(0.0_wp, merge(-1.0_wp, 1.0_wp, arguments(i) < 0), v(self%tests(i)) /= 0)
            case (op_lookup)
               sides(i) = piece_of(arguments(i), self%tables(node%b:node%b + node%c - 1))
            case (op_or_else)
               sides(i) = merge(1, 0, arguments(i) == arguments(i))
            case default
               sides(i) = merge(1, 0, arguments(i) < 0)
            end select
         end associate
      end do
   end subroutine tests_at
end module dynowrap_enclosure
