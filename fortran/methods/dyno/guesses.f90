!> Other places to start from, for when the user's guess blows up or leads nowhere.
module dynowrap_dyno_guesses
   use dynowrap_description, only: outcome_t, start_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_layout, only: layout_t, lengths_group, unknown_t
   use dynowrap_kinds, only: wp, is_finite
   implicit none (type, external)
   private
   public :: other_guesses, nudged, start_at, start_of

   !> Moves are multiples of an unknown's span: half the room between its bounds, or else its guess, or else 1.
   real(wp), parameter :: nudge = 0.1_wp  !! Leaves a saddle, but not a valley.
   real(wp), parameter :: shrinkings(4) = [0.1_wp, 1e-2_wp, 1e-4_wp, 0.0_wp]  !! Weaker inputs cure most blow-ups.
   !> The likeliest come first. The far ones are for a span that was a blind guess.
   real(wp), parameter :: reaches(7) = [1.0_wp, 3.0_wp, 10.0_wp, 1e2_wp, 1e-2_wp, 1e4_wp, 1e6_wp]
   real(wp), parameter :: stretchings(3) = [0.3_wp, 3.0_wp, 0.03_wp]  !! A short horizon ends before a blow-up.
   !> One group alone crosses all of its room, but lengths stay positive.
   real(wp), parameter :: group_reach = 2, length_reach = 0.9_wp
   integer, parameter :: most_groups = 8  !! Each failed guess costs an integration.
contains
   !> Values of the unknowns as columns, ever farther from the layout's guess, with no repeats.
   pure function other_guesses(layout) result(guesses)
      type(layout_t), intent(in) :: layout
      real(wp), allocatable :: guesses(:, :), moves(:), stretches(:)
      real(wp), dimension(size(layout%unknowns)) :: guess, spans, values
      integer :: i, k, n, side

      guess = layout%values_in(layout%guess)
      spans = span(layout%unknowns, guess)
      associate (it => layout%unknowns, lengths => layout%unknowns%group == lengths_group)
         allocate (moves, source=[nudged(it, guess), merge(it%lower + spans, guess - nudge*spans*uneven(size(it)), &
                                                           is_finite(it%upper - it%lower)), &
                                  (guess*shrinkings(k), k=1, size(shrinkings)), &
                                  ((guess + side*reaches(k)*spans, side=-1, 1, 2), k=1, size(reaches))])
         spans = spans*merge(length_reach, group_reach, lengths)
         allocate (stretches, source=[(merge(stretchings(k)*guess, guess, lengths), k=1, size(stretchings)), &
                                      ((merge(guess + side*spans, guess, it%group == layout%groups(k)), &
                                        side=-1, 1, 2), k=1, min(size(layout%groups), most_groups))])
         guesses = reshape([guess, moves, stretches], [size(it), 1 + (size(moves) + size(stretches))/max(size(it), 1)])
         n = 1
         do k = 2, size(guesses, 2)
            values = guesses(:, k)
            where (it%logarithmic .and. values <= 0) values = guess
            where (lengths .and. (k - 1)*size(it) <= size(moves)) values = guess
            values = min(max(values, it%lower), it%upper)
            if (any([(all(values == guesses(:, i)), i=1, n)])) cycle
            n = n + 1
            guesses(:, n) = values
         end do
      end associate
      guesses = guesses(:, 2:n)
   end function other_guesses

   elemental real(wp) function span(unknown, value)
      type(unknown_t), intent(in) :: unknown
      real(wp), intent(in) :: value

      span = unknown%upper/2 - unknown%lower/2
      if (.not. is_finite(2*span)) span = merge(abs(value), 1.0_wp, value /= 0)
   end function span

   !> Factors near one that no symmetry survives.
   pure function uneven(n)
      integer, intent(in) :: n
      real(wp) :: uneven(n)
      integer :: i

      uneven = [(1 + sin(real(i, wp))/2, i=1, n)]
   end function uneven

   !> The values moved a little, away from an upper bound that is near. Lengths and lifted states stay.
   pure function nudged(unknowns, values)
      type(unknown_t), intent(in) :: unknowns(:)
      real(wp), intent(in) :: values(:)
      real(wp) :: nudged(size(values)), steps(size(values))

      steps = merge(nudge*span(unknowns, values), 0.0_wp, unknowns%group > lengths_group)
      nudged = values + merge(-steps, steps, values + 2*steps > unknowns%upper)*uneven(size(values))
   end function nudged

   !> A cold start at a plan, with the bounds of another.
   pure type(start_t) function start_at(plan, other) result(start)
      type(plan_t), intent(in) :: plan
      type(start_t), intent(in) :: other
      integer :: j

      start = other
      start%lengths = plan%lengths
      do j = 1, size(plan%lengths)
         start%grid(j + 1) = start%grid(j) + plan%lengths(j)
      end do
      start%coefficients = plan%u(:size(other%coefficients, 1), :)
      start%p%guess = plan%p(:size(other%p%guess))
      start%x0%guess = unpack(plan%p(size(other%p%guess) + 1:), other%x0%lower < other%x0%upper, other%x0%guess)
      start%states = other%states(:, :0)
   end function start_at

   !> A cold start at an outcome, with the bounds of another.
   pure type(start_t) function start_of(outcome, other) result(start)
      type(outcome_t), intent(in) :: outcome
      type(start_t), intent(in) :: other
      type(plan_t) :: plan

      plan%lengths = other%lengths
      if (any(outcome%grid /= other%grid)) plan%lengths = outcome%grid(2:) - outcome%grid(:size(other%lengths))
      plan%u = outcome%coefficients
      plan%p = [outcome%p, pack(outcome%states(:, 1), other%x0%lower < other%x0%upper)]
      start = start_at(plan, other)
      start%grid = outcome%grid
   end function start_of
end module dynowrap_dyno_guesses
