!> One problem from one start as the SQP sees it, with the first sites of its paths and rates.
module dynowrap_dyno_task
   use dynowrap_collocation, only: collocation_points, lobatto_points
   use dynowrap_description, only: constraint_path, description_t, start_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_layout, only: layout_t, lift
   use dynowrap_dyno_riders, only: riding_dyno_t
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_kinds, only: wp, infinity, is_finite, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_sites, only: in_order, on_path, on_rate, site_t
   use dynowrap_dyno_sizes, only: point_at
   use dynowrap_status, only: status_ok
   use dynowrap_dyno_trials, only: accuracy_t, tightest_rtol, trials_t
   implicit none (type, external)
   private

   real(wp), parameter :: loosest_rtol = 1e-9_wp  !! By default. A looser integration is too noisy for the SQP.
   real(wp), parameter :: cost_variation = 0.01_wp  !! Of its size: the least that the SQP may assume of the cost.
   !> Sites on the whole horizon, so that a coarse grid does not hide a path from the first solve. With free lengths
   !> and fewer, the optimiser stretches an interval to slip between them.
   integer, parameter :: fewest_sites = 24, fewest_with_free_lengths = 120
   !> A path may by chance not depend on a control at the start, so it is also tried a little beside it, and later.
   real(wp), parameter :: beside = 1e-3_wp, later = 0.63_wp

   type, public :: dyno_options_t
      real(wp) :: tolerance = 0
      type(accuracy_t) :: accuracy = accuracy_t()
      integer :: max_iterations = 0, max_iterations_per_start = 0
      logical :: may_jump = .true.  !! Whether the rates or the integrands may be discontinuous,
      logical :: may_kink = .true.  !! and whether any function's slope may be.
   end type dyno_options_t

   type, extends(trials_t), public :: task_t
      type(dyno_options_t) :: options
      type(layout_t) :: layout
      type(variables_t) :: variables  !! Of the layout, at its present scales.
      type(riding_dyno_t) :: core
      real(wp), allocatable :: row_caps(:)  !! On the sizes of the user's rows, from what the judge allows them.
   contains
      procedure :: pose, tune_core, gradients, linearise
   end type task_t
contains
   recursive subroutine pose(self, description, start, options, lift_every, known_sites, monitor)
      class(task_t), intent(inout) :: self
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(dyno_options_t), intent(in) :: options
      integer, intent(in) :: lift_every  !! 0 for no lifting.
      type(site_t), intent(in) :: known_sites(:)
      class(monitor_t), target, intent(inout) :: monitor
      integer :: k

      self%options = options
      call self%prepare(description, start, options%accuracy, &
                        min(loosest_rtol, max(options%tolerance, tightest_rtol)), monitor)
      self%row_caps = spread(infinity, 1, description%n_rows)
      self%core%depths = spread(0.0_wp, 1, description%n_rows)
      self%settings%tolerance = options%tolerance
      self%settings%cost_variation = cost_variation
      self%settings%central = .true.
      self%settings%fall_back = .true.
      if (lift_every > 0) call lift(self%problem, start, lift_every, self%guess)
      call self%layout%lay_out(self%problem, start, self%guess)
      call self%tune()
      do k = 1, size(description%constraints)
         if (description%constraints(k)%kind == constraint_path .and. .not. description%discrete) call add_path(self, k)
      end do
      self%problem%sites = in_order([self%problem%sites, known_sites, rate_sites(description, size(start%lengths))])
      self%problem%sites%lasting = .true.
      call self%problem%tabulate(self%guess)
   end subroutine pose

   recursive subroutine add_path(self, constraint)
      class(task_t), intent(inout) :: self
      integer, intent(in) :: constraint
      real(wp), allocatable :: fractions(:)
      logical, allocatable :: reads(:, :)
      integer :: i, j, k, parts

      associate (path => self%problem%description%constraints(constraint), u => self%problem%description%controls, &
                 grid => self%problem%description%grid, intervals => size(self%guess%lengths))
         call find_controls_read(self, path%function, reads)
         parts = merge(fewest_with_free_lengths, fewest_sites, grid%free .and. .not. grid%equal)
         parts = maxval([(parts - 1)/intervals + 1, u%last - u%first])
         do k = 1, size(path%lower)
            if (path%lower(k) == path%upper(k)) then
               fractions = collocation_points(u%last - u%first, u%continuous, u%lower < u%upper, reads(k, :))
            else  ! Where the row is continuous, the end of one interval serves as the start of the next.
               fractions = [(real(i, wp)/parts, i=merge(0, 1, any(reads(k, :) .and. .not. u%continuous)), parts)]
            end if
            self%problem%sites = [self%problem%sites, ((site_t(on_path, path%rows_before + k, j, fractions(i)), &
                                                        i=1, size(fractions)), j=1, intervals), &
                                  pack([site_t(on_path, path%rows_before + k, 1, 0.0_wp)], any(fractions == 1))]
         end do
      end associate
   end subroutine add_path

   recursive subroutine find_controls_read(self, function, reads)
      class(task_t), intent(inout) :: self
      integer, intent(in) :: function
      logical, allocatable, intent(out) :: reads(:, :)  !! (outputs, controls)
      real(wp), allocatable :: point(:), here(:, :), there(:, :)

      associate (it => self%problem%description, first => 2 + size(self%start%x0%guess))
         allocate (point, source=point_at(it, self%guess, 1, it%grid%t0, self%start%x0%guess))
         call self%linearise(function, point, here)
         associate (x => point(2:first - 1), u => point(first:size(point) - it%n_p))
            point(1) = it%grid%t0 + later*(it%grid%tf - it%grid%t0)
            where (x == 0) x = beside
            u = u + merge(beside, -beside, u < it%controls%upper)*merge(abs(u), 1.0_wp, u /= 0)
            u = min(max(u, it%controls%lower), it%controls%upper)
         end associate
         call self%linearise(function, point, there)
         here = abs(here) + abs(there)
         reads = here(:, first:size(point) - it%n_p) /= 0 .or. it%n_algebraic > 0
      end associate
   end subroutine find_controls_read

   !> The Jacobian of one of the description's functions by (t, x, u, p).
   recursive subroutine linearise(self, function, point, matrix)
      class(task_t), intent(inout) :: self
      integer, intent(in) :: function
      real(wp), intent(in) :: point(:)
      real(wp), allocatable, intent(out) :: matrix(:, :)
      real(wp) :: y(self%problem%description%functions(function)%model%n_out)
      integer :: status

      allocate (matrix(size(y), size(point)), source=not_a_number)
      if (self%halt /= status_ok) return
      call self%problem%description%functions(function)%model%jacobian(point, y, matrix, status)
      call self%note(status)
   end subroutine linearise

   !> Enough for the rates up to degree 2. Bounds at the nodes are bounds on unknowns, and need no sites.
   pure function rate_sites(description, intervals) result(sites)
      type(description_t), intent(in) :: description
      integer, intent(in) :: intervals
      type(site_t), allocatable :: sites(:)
      real(wp), allocatable :: fractions(:)
      integer :: i, j, k

      allocate (sites(0))
      do k = 1, size(description%controls)
         associate (u => description%controls(k))
            if (.not. any(is_finite([u%rate_lower, u%rate_upper]))) cycle
            fractions = lobatto_points(max(u%last - u%first - 1, 0))
            sites = [sites, ((site_t(on_rate, k, j, fractions(i)), i=1, size(fractions)), &
                             j=1, intervals - merge(1, 0, u%last == u%first))]
         end associate
      end do
   end function rate_sites

   subroutine tune_core(self, rtol)
      class(task_t), intent(inout) :: self
      real(wp), intent(in), optional :: rtol

      call self%tune(rtol)
      self%core%settings = self%settings
      self%core%is_impatient = .true.
      self%core%forward%step_budget = huge(1)
      self%core%widening = self%widening
      self%core%forward%tolerances = self%forward%tolerances
   end subroutine tune_core

   !> The functionals at y, and their gradients as columns; NaN if there are none.
   recursive subroutine gradients(self, y, values, by_y, rtol)
      class(task_t), target, intent(inout) :: self
      real(wp), intent(in) :: y(:)
      real(wp), allocatable, intent(out) :: values(:), by_y(:, :)  !! Both count the functionals from 0.
      real(wp), intent(in), optional :: rtol
      type(plan_t) :: plan
      integer :: status

      allocate (values(0:self%problem%n_constraints), by_y(size(y), 0:self%problem%n_constraints), source=not_a_number)
      if (self%halt /= status_ok) return
      call self%tune_core(rtol)
      plan = self%guess
      call self%core%gradients(self%problem, self%variables, y, plan, self%monitor, values, by_y, status)
      call self%note(status)
      if (status /= status_ok) by_y = not_a_number
   end subroutine gradients
end module dynowrap_dyno_task
