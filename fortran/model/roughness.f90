!> How much of a graph's variation along a path can hide between samples.
!>
!> Sums and products of smooth inputs are smooth. A narrow pulse, a short window, a thin wall or a pole needs a sharp
!> operation: one whose argument sweeps through more than the width of the function's own features. All of such a node's
!> range counts as hidden, and is carried to the outputs by bounds on the slopes. So a small pulse shows even on top of
!> a large smooth motion, where a bound on the outputs alone would drown it.
module dynowrap_roughness
   use dynowrap_enclosure, only: enclosure_t
   use dynowrap_graph, only: graph_t, is_step, node_t, operand_count
   use dynowrap_interval_rules, only: can_be_false, can_be_true, piece_of, slope_of
   use dynowrap_intervals, only: operator(+), operator(-), holds, interval_t, is_bounded, is_empty, is_point, &
      magnitude, point, square
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_operations, only: op_abs, op_acos, op_acosh, op_add, op_asin, op_asinh, op_atan, op_atan2, op_atanh, &
      op_constant, op_cos, op_cosh, op_divide, op_equal, op_erf, op_erfc, op_exp, op_expm1, op_floor, op_hypot, &
      op_input, op_less, op_less_equal, op_log1p, op_lookup, op_maximum, op_minimum, op_multiply, op_negate, &
      op_or_else, op_power, op_quotient, op_remainder, op_select, op_sin, op_sinh, op_special, op_subtract, op_tan, &
      op_tanh
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   !> A few samples show all of exp, sin or tanh over this span of the argument, and all of 1/x, log or a root over
   !> this ratio. A step of order 8 takes twelve.
   real(wp), parameter :: widest_span = 4, widest_ratio = 8
   real(wp), parameter :: mildest_power = 4  !! Whole powers up to it count as products.

   type, public :: roughness_t
      logical :: is_ready = .false.
      logical :: possible = .false.       !! False for a polynomial, which hides nothing.
      type(enclosure_t), private :: whole
      type(enclosure_t), private :: screen  !! Only what the sharp operations need. Most steps get no further.
      type(interval_t), allocatable, private :: screened(:), bounds(:)
      real(wp), allocatable, private :: hidden(:)  !! Of each node of `whole`.
   contains
      procedure :: start, measure
   end type roughness_t
contains
   subroutine start(self, graph, outputs, status)
      class(roughness_t), intent(out) :: self
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: outputs(:)
      integer, intent(out) :: status
      integer, allocatable :: used(:), suspects(:)
      integer :: k

      status = status_ok
      allocate (used(maxval([outputs, 1])), source=0)
      do k = 1, size(outputs)
         used(outputs(k)) = 1
      end do
      call graph%mark_operands(used)
      suspects = pack([(k, k=1, size(used))], used /= 0)
      suspects = pack(suspects, [(may_be_sharp(graph, suspects(k)), k=1, size(suspects))])
      self%possible = size(suspects) > 0
      if (self%possible) call self%screen%start(graph, suspects, status)
      if (self%possible .and. status == status_ok) call self%whole%start(graph, outputs, status)
      if (self%possible .and. status == status_ok) then
         allocate (self%screened(size(suspects)), self%bounds(size(outputs)), self%hidden(size(self%whole%nodes)))
      end if
      self%is_ready = status == status_ok
   end subroutine start

   logical function may_be_sharp(graph, k)
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: k

      associate (node => graph%nodes(k))
         select case (node%op)
         case (op_constant, op_input, op_add, op_subtract, op_multiply, op_negate, op_select, op_remainder)
            may_be_sharp = .false.
         case (op_divide, op_quotient)
            may_be_sharp = .not. graph%is_constant(node%b)
         case (op_power)
            may_be_sharp = .not. graph%is_constant(node%b)
            if (.not. may_be_sharp) may_be_sharp = .not. is_mild(graph%value_of(node%b))
         case default
            may_be_sharp = .true.
         end select
      end associate
   end function may_be_sharp

   pure logical function is_mild(exponent)
      real(wp), intent(in) :: exponent

      is_mild = exponent >= 0 .and. exponent <= mildest_power .and. exponent == aint(exponent)
   end function is_mild

   !> For each output, a bound on what may hide along a smooth path of the inputs, given at an odd number of even
   !> places.
   subroutine measure(self, points, hidden)
      class(roughness_t), intent(inout) :: self
      real(wp), intent(in) :: points(:, :)
      real(wp), intent(out) :: hidden(:)
      type(interval_t), dimension(size(points, 1)) :: box, slopes
      real(wp) :: chords(size(points, 2) - 1), bend
      integer :: k

      hidden = 0
      if (.not. self%possible) return
      do k = 1, size(box)  ! Between samples a parabola strays by an eighth of its second difference; allow twice that.
         chords = points(k, 2:) - points(k, :size(chords))
         bend = maxval(abs(chords(2:) - chords(:size(chords) - 1)))
         slopes(k) = interval_t(minval(chords) - bend, maxval(chords) + bend)
         if (slopes(k)%low > 0 .or. slopes(k)%high < 0) bend = 0
         box(k) = interval_t(minval(points(k, :)) - bend/4, maxval(points(k, :)) + bend/4)
      end do
      call self%screen%over_box(box, self%screened)
      do k = 1, size(self%screened)
         if (is_sharp(self%screen, self%screen%outputs(k))) exit
      end do
      if (k > size(self%screened)) return
      call self%whole%along_path(box, points(:, 1 + size(chords)/2), slopes, size(chords)/2.0_wp, self%bounds)
      if (switches_once(self%whole)) return
      do k = 1, size(self%hidden)
         self%hidden(k) = hidden_in(self%whole, k, self%hidden)
      end do
      hidden = self%hidden(self%whole%outputs)
   end subroutine measure

   !> Within the bounds found last.
   logical function is_sharp(it, k)
      type(enclosure_t), intent(in) :: it
      integer, intent(in) :: k

      is_sharp = .false.
      if (operand_count(it%nodes(k)%op) == 0 .or. is_point(it%ranges(k))) return
      associate (op => it%nodes(k)%op, a => it%ranges(it%nodes(k)%a), y => it%ranges(k), one => point(1.0_wp))
         select case (op)
         case (op_add, op_subtract, op_multiply, op_negate, op_select, op_remainder)
         case (op_less, op_less_equal, op_equal, op_floor, op_lookup, op_abs, op_minimum, op_maximum, op_or_else)
            is_sharp = it%can_change(k)
         case (op_divide, op_quotient)
            is_sharp = is_wide(it%ranges(it%nodes(k)%b))
         case (op_power)
            associate (b => it%ranges(it%nodes(k)%b))
               if (is_point(b) .and. is_mild(b%low)) return
               is_sharp = is_wide(a) .or. is_wide(y, exp(widest_span))
            end associate
         case (op_atan2, op_hypot)
            is_sharp = it%can_change(k) .or. is_wide(magnitude(a) + magnitude(it%ranges(it%nodes(k)%b)))
         case (op_exp, op_expm1, op_sin, op_cos, op_sinh, op_cosh, op_tanh, op_erf, op_erfc)
            is_sharp = .not. a%high - a%low <= widest_span
         case (op_special)
            is_sharp = .not. (a%high - a%low <= widest_span .and. is_bounded(y))
         case (op_tan)
            is_sharp = is_wide(one + square(y))
         case (op_atan, op_asinh)
            is_sharp = is_wide(one + magnitude(a))
         case (op_asin, op_acos, op_atanh, op_acosh)
            is_sharp = is_wide(one - magnitude(a))
         case (op_log1p)
            is_sharp = is_wide(one + a)
         case default  ! Roots and logarithms.
            is_sharp = is_wide(a)
         end select
      end associate
   end function is_sharp

   !> Whether the range comes close to zero, as measured by its own far end.
   pure logical function is_wide(a, ratio)
      type(interval_t), intent(in) :: a
      real(wp), intent(in), optional :: ratio
      type(interval_t) :: sizes
      real(wp) :: most

      most = widest_ratio
      if (present(ratio)) most = ratio
      sizes = magnitude(a)
      is_wide = .not. sizes%high <= most*sizes%low
   end function is_wide

   !> Whether all that is sharp is one threshold, which is crossed once. Both ends of the path then show its two sides.
   logical function switches_once(it)
      type(enclosure_t), intent(in) :: it
      type(interval_t) :: slope
      integer :: k, compared(2), first(2)

      switches_once = .false.
      first = 0
      do k = 1, size(it%nodes)
         if (.not. is_sharp(it, k)) cycle
         associate (node => it%nodes(k), a => it%ranges(it%nodes(k)%a))
            compared = [node%a, 0]
            slope = it%slopes(node%a)
            select case (node%op)
            case (op_less, op_less_equal, op_minimum, op_maximum)
               compared = [min(node%a, node%b), max(node%a, node%b)]
               slope = slope - it%slopes(node%b)
            case (op_floor)
               if (it%ranges(k)%high > it%ranges(k)%low + 1) return
            case (op_lookup)
               associate (knots => it%tables(node%b:node%b + node%c - 1))
                  if (piece_of(a%high, knots) > piece_of(a%low, knots) + 1) return
               end associate
            case (op_abs)
            case default
               return
            end select
         end associate
         if (first(1) == 0) first = compared
         if (holds(slope, 0.0_wp) .or. any(compared /= first)) return
      end do
      switches_once = .true.
   end function switches_once

   !> Of node k, given that of the nodes before it.
   real(wp) function hidden_in(it, k, earlier) result(hidden)
      type(enclosure_t), intent(in) :: it
      integer, intent(in) :: k
      real(wp), intent(in) :: earlier(:)
      type(interval_t) :: change
      type(node_t) :: node

      hidden = 0
      node = it%nodes(k)
      if (operand_count(node%op) == 0 .or. is_point(it%ranges(k)) .or. is_empty(it%ranges(k))) return
      associate (r => it%ranges, width => merge(it%ranges(k)%high - it%ranges(k)%low, infinity, &
                                                it%ranges(k)%high > -infinity .and. it%ranges(k)%low < infinity))
         hidden = width
         if (is_sharp(it, k)) return
         if (node%op == op_select) then
            if (.not. can_be_false(r(node%a))) hidden = min(width, earlier(node%b))
            if (.not. can_be_true(r(node%a))) hidden = min(width, earlier(node%c))
         else if (is_step(node%op) .or. (earlier(node%a) == 0 .and. earlier(node%b) == 0 &
                                         .and. earlier(node%c) == 0)) then
            hidden = 0
         else if (is_bounded(r(k))) then
            change = slope_of(node%op, r(node%a), r(node%b), r(node%c), r(k), &
                              interval_t(-earlier(node%a), earlier(node%a)), &
                                    interval_t(-earlier(node%b), earlier(node%b)))
            if (is_bounded(change)) hidden = min(width, max(-change%low, change%high))
         end if
      end associate
   end function hidden_in
end module dynowrap_roughness
