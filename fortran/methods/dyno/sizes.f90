!> The sizes of a problem's quantities, to which tolerances and steps refer, so that no result depends on the units.
module dynowrap_dyno_sizes
   use dynowrap_description, only: constraint_at, constraint_final, constraint_integral, constraint_periodic, &
                                   description_t, start_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dynamic_problem, only: rounding_margin
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_status, only: status_ok, must_unwind
   implicit none (type, external)
   private
   public :: first_sizes, magnitudes, size_of_motion, point_at
   public :: plan_t  ! Part of a pass.

   !> Of a state that starts at zero. Too small a size costs a few steps; too large a size costs the answer.
   real(wp), parameter :: unknown_size = 1e-6_wp
   real(wp), parameter :: nudge = 0.01_wp  !! Of its size, by which an input is moved: local, yet far above noise.
   integer, parameter :: places_sampled = 5  !! Their median ignores a boundary layer at each end.
   real(wp), parameter :: idle = 1e-6_wp     !! Of the largest change: a median below it means "mostly at rest".
   !> A state that covers less than the first share of its magnitude is sized by its motion, but by no less than the
   !> second, where rounding would show. Below the third it is at rest.
   real(wp), parameter :: slight_motion = 3e-3_wp, least_motion = 1e-5_wp, at_rest = 1e-12_wp

   !> What one integration of a plan shows, as far as it came.
   type, public :: pass_t
      type(plan_t) :: plan
      integer :: status = status_ok, steps = 0
      real(wp), allocatable :: values(:)              !! (0:n_constraints) The functionals.
      real(wp), allocatable :: grid(:), states(:, :)  !! Where the intervals meet.
      real(wp), allocatable :: largest(:)             !! Of each state, in magnitude,
      real(wp), allocatable :: extent(:)              !! and the range that it covers.
   contains
      procedure :: state_sizes
   end type pass_t

   type, public :: sizes_t
      real(wp), allocatable :: point(:)            !! Of each entry of (t, x, u, p),
      real(wp), allocatable :: lower(:), upper(:)  !! and its bounds.
      real(wp) :: cost = 1                         !! How much it changes when the point changes by its sizes,
      real(wp), allocatable :: rows(:)             !! and likewise each of the user's rows.
   contains
      procedure :: measure, of_functionals
   end type sizes_t
contains
   !> The magnitude of a state, unless that is mostly an offset. One at rest has the size given for that case.
   elemental real(wp) function size_of_motion(largest, extent, resting) result(size)
      real(wp), intent(in) :: largest, extent, resting

      size = largest
      if (extent < slight_motion*largest) size = max(extent, least_motion*largest)
      if (extent <= at_rest*largest .and. resting < slight_motion*largest) then
         size = max(resting, size)
      else if (extent <= at_rest*largest) then
         size = largest
      end if
   end function size_of_motion

   pure function state_sizes(self)
      class(pass_t), intent(in) :: self
      real(wp) :: state_sizes(size(self%largest))

      state_sizes = size_of_motion(self%largest, self%extent, 0.0_wp)
   end function state_sizes

   !> Before any integration.
   pure type(sizes_t) function first_sizes(description, start, plan) result(sizes)
      type(description_t), intent(in) :: description
      type(start_t), intent(in) :: start
      type(plan_t), intent(in) :: plan

      allocate (sizes%point, source=magnitudes(description, plan, start%x0%guess))
      associate (states => sizes%point(2:1 + description%n_states), &
                 open => spread(infinity, 1, 1 + size(start%x0%guess)))
         where (states == 0) states = unknown_size
         sizes%lower = [-open, description%controls%lower, start%p%lower]
         sizes%upper = [open, description%controls%upper, start%p%upper]
      end associate
      where (sizes%point == 0) sizes%point = 1
      sizes%rows = spread(1.0_wp, 1, description%n_rows)
   end function first_sizes

   !> Of (t, x, u, p) in a plan whose states reach `largest`.
   pure function magnitudes(description, plan, largest)
      type(description_t), intent(in) :: description
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: largest(:)
      real(wp), allocatable :: magnitudes(:)
      integer :: k

      associate (u => description%controls)
         magnitudes = abs([sum(plan%lengths), largest, (maxval(abs(plan%u(u(k)%first:u(k)%last, :))), k=1, size(u)), &
                           plan%p(:description%n_p)])
      end associate
   end function magnitudes

   !> Of the cost, and then of constraints with these subjects: the user's rows or, counting on, entries of the point.
   pure function of_functionals(self, subjects) result(sizes)
      class(sizes_t), intent(in) :: self
      integer, intent(in) :: subjects(:)
      real(wp) :: sizes(1 + size(subjects)), every(size(self%rows) + size(self%point))

      every = [self%rows, self%point]
      sizes = [self%cost, every(subjects)]
   end function of_functionals

   !> Set `cost` and `rows` from `point`, along a pass. What nothing changes gets 0, or the size of its limit.
   recursive subroutine measure(self, description, pass, status)
      class(sizes_t), intent(inout) :: self
      type(description_t), intent(in) :: description
      type(pass_t), intent(in) :: pass
      integer, intent(inout) :: status  !! Changed only to unwind; no function is called after that.
      integer :: along(min(places_sampled, size(pass%grid))), k
      integer, allocatable :: places(:)
      real(wp) :: running(1), final(1), duration, tf
      real(wp) :: before_tf  !! The last time of an integrand, which may read a table with one entry for each interval.

      along = [(1 + nint(real(k*size(pass%plan%lengths), wp)/(size(along) - 1)), k=0, size(along) - 1)]
      duration = merge(real(size(pass%plan%lengths), wp), self%point(1), description%discrete)
      tf = pass%grid(size(pass%grid))
      before_tf = merge(pass%grid(size(pass%grid) - 1), tf - rounding_margin(pass%grid(1), tf), description%discrete)
      call vary(self, description, description%running_cost, pass, along, before_tf, running, status)
      call vary(self, description, description%final_cost, pass, [size(pass%grid)], tf, final, status)
      self%cost = duration*running(1) + final(1)
      do k = 1, size(description%constraints)
         associate (it => description%constraints(k), before => description%constraints(k)%rows_before)
            associate (rows => self%rows(before + 1:before + size(it%lower)))
               places = along
               if (it%kind == constraint_final) places = [size(pass%grid)]
               if (it%kind == constraint_at) places = minloc(abs(pass%grid - it%time))
               call vary(self, description, it%function, pass, places, merge(before_tf, tf, &
                  it%kind == constraint_integral), rows, status)
               if (it%kind == constraint_periodic) rows = self%point(1 + it%states)
               if (it%kind == constraint_integral) rows = duration*rows
               where (.not. rows > 0) rows = min(abs(it%lower), abs(it%upper))
            end associate
         end associate
      end do
   end subroutine measure

   !> The median, over some grid points, of how much each output changes when one input after another moves.
   recursive subroutine vary(self, description, function, pass, places, latest, variation, status)
      type(sizes_t), intent(in) :: self
      type(description_t), intent(in) :: description
      integer, intent(in) :: function, places(:)
      type(pass_t), intent(in) :: pass
      real(wp), intent(in) :: latest
      real(wp), intent(out) :: variation(:)
      integer, intent(inout) :: status
      real(wp), dimension(size(self%point)) :: middle, point, steps, moved
      real(wp) :: changes(size(places), size(variation)), centre(size(variation)), y(size(variation))
      integer :: i, k, ending

      variation = 0
      if (function == 0 .or. must_unwind(status)) return
      changes = 0
      middle = infinity
      middle(:1 + size(pass%largest)) = [sum(pass%grid), sum(pass%states, 2)]/size(pass%grid)
      do i = 1, size(places)
         point = point_at(description, pass%plan, places(i), pass%grid(places(i)), pass%states(:, places(i)))
         point(1) = min(point(1), latest)
         ! Steps head for the middle of where the model has been, so that they stay in its domain.
         steps = nudge*min(self%point, self%upper - self%lower)
         where (point > middle .or. point + steps > self%upper) steps = -steps
         call description%functions(function)%model%evaluate(point, centre, ending)
         do k = merge(1, 2, description%grid%free), size(point)
            if (steps(k) == 0 .or. must_unwind(ending)) cycle
            moved = point
            moved(k) = point(k) + steps(k)
            call description%functions(function)%model%evaluate(moved, y, ending)
            where (is_finite(y - centre)) changes(i, :) = changes(i, :) + abs(y - centre)
         end do
         if (must_unwind(ending)) status = ending
         if (must_unwind(ending)) return
      end do
      variation = [(typical(changes(:, k))/nudge, k=1, size(variation))]
   end subroutine vary

   pure real(wp) function typical(changes)
      real(wp), intent(in) :: changes(:)
      integer :: i

      typical = minval(changes, mask=[(2*count(changes <= changes(i)) > size(changes), i=1, size(changes))])
      if (typical <= idle*maxval(changes)) typical = maxval(changes)
   end function typical

   !> (t, x, u, p) at a grid point, with the controls of the interval that starts there, or else of the last.
   pure function point_at(description, plan, place, t, x) result(point)
      type(description_t), intent(in) :: description
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: place
      real(wp), intent(in) :: t, x(:)
      real(wp), allocatable :: point(:)

      associate (u => description%controls, last => size(plan%lengths))
         point = [t, x, plan%u(merge(u%last, u%first, place > last), min(place, last)), plan%p(:description%n_p)]
      end associate
   end function point_at
end module dynowrap_dyno_sizes
