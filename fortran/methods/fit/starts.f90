!> Better starting points, for when single shooting from the user's guess goes astray.
module dynowrap_fit_starts
   use dynowrap_fit_experiment, only: experiment_t, union, values_of
   use dynowrap_fit_objective, only: linearisation_t, objective_t
   use dynowrap_fit_response, only: recipe_t
   use dynowrap_fit_search, only: point_t, search_t, start_tolerance
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_linear_algebra, only: cholesky_factor, cholesky_solve
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: grow_horizon, rescale_guess, nearest_to_data, with_measured_x0

   !> The horizon starts with a fiftieth of the times, and grows slowly enough that a few iterations can follow it.
   integer, parameter :: first_share = 50, iterations_per_horizon = 12
   real(wp), parameter :: horizon_growth = 1.4_wp
   integer, parameter :: decades = 12  !! Either way; enough to pass from microseconds to days.
   !> A rescaled guess is only glanced at: a loose tolerance, and few steps beyond those that the inputs force.
   real(wp), parameter :: glance_rtol = 1e-4_wp
   integer, parameter :: glance_steps = 1000, glance_steps_per_piece = 10
   real(wp), parameter :: size_weight = 0.01_wp  !! A response of the wrong size is easily mended, so shape counts most.
   real(wp), parameter :: clear_gain = 0.999_wp  !! On a plateau, the guess nearest the user's stays.
   integer, parameter :: newton_steps = 4  !! To a measurement; a start needs no more.
   real(wp), parameter :: ridge = 1e-10_wp  !! On rows of unit length, it picks the shortest of the steps that fit.
contains
   !> Fit the earliest measurements, where a poor guess has had no time to stray, and take in the rest by stages.
   recursive subroutine grow_horizon(search, start)
      type(search_t), intent(inout) :: search
      real(wp), allocatable, intent(out) :: start(:)  !! Not allocated if there is none.
      type(objective_t) :: early
      type(point_t) :: point
      real(wp), allocatable :: times(:)
      integer :: i, done, next

      associate (data => search%objective%experiments)
         allocate (times(0))
         do i = 1, size(data)
            times = union(times, data(i)%measured_times())
         end do
         done = 0
         next = max(size(search%guess) + 2, size(times)/first_share)
         do while (done < next .and. next < size(times))
            early = search%objective%sibling(data)
            do i = 1, size(data)
               early%experiments(i) = data(i)%between(data(i)%span(1), min(times(next), data(i)%span(2)))
            end do
            point%x = search%guess
            if (done > 0) point%x = start
            call search%descend(point, iterations_per_horizon, start_tolerance, early)
            if (point%cost == infinity) then
               next = (done + next)/2
            else
               start = point%x
               done = next
               next = min(int(next*horizon_growth) + 1, max(size(times) - 1, next + 1))
            end if
         end do
      end associate
   end subroutine grow_horizon

   !> Try all parameters some powers of ten smaller or larger, since a plain guess knows nothing of the time unit.
   recursive subroutine rescale_guess(search, start)
      type(search_t), intent(inout) :: search
      real(wp), allocatable, intent(out) :: start(:)  !! Not allocated if there is none.
      real(wp), dimension(size(search%guess)) :: plain, x
      real(wp), allocatable :: data(:)
      real(wp) :: least, misfit
      type(linearisation_t) :: local
      type(recipe_t) :: recipe
      integer :: i, k, failures

      associate (own => search%objective, each => search%objective%experiments, unknowns => search%objective%unknowns)
         if (.not. any(unknowns%is_parameter)) return
         recipe = own%recipe
         recipe%rtol = glance_rtol
         recipe%most_steps = glance_steps + glance_steps_per_piece*maxval([(size(each(i)%knots), i=1, size(each))])
         allocate (data, source=[(pack(each(i)%measured*each(i)%weights, each(i)%weights /= 0), i=1, size(each))])
         plain = with_measured_x0(search)
         where (unknowns%is_parameter .and. plain == 0) plain = 1  ! Zero has no scale, and may be a saddle.
         least = infinity
         failures = 0
         do k = 1, 2*decades
            x = plain*10.0_wp**merge(merge(-k, k - decades - 1, k <= decades), 0, unknowns%is_parameter)
            x = min(max(x, unknowns%lower), unknowns%upper)
            local = search%linearise(x, recipe, differentiate=.false.)
            ! Larger rates only make a model that has failed twice harder.
            if (local%status /= status_ok .and. k > decades) failures = failures + 1
            if (failures > 1) return
            if (local%status /= status_ok) cycle
            misfit = shape_misfit(local%residuals + data, data) + size_weight*min(norm2(local%residuals), own%signal)
            if (misfit < clear_gain*least) start = x
            if (misfit < clear_gain*least) least = misfit
         end do
      end associate
   end subroutine rescale_guess

   !> The misfit of the best positive multiple of the model.
   pure real(wp) function shape_misfit(model, data)
      real(wp), intent(in) :: model(:), data(:)

      shape_misfit = norm2(max(dot_product(model, data)/max(sum(model**2), tiny(1.0_wp)), 0.0_wp)*model - data)
   end function shape_misfit

   !> The guess, with the free initial states moved to the first measurements.
   recursive function with_measured_x0(search) result(x)
      type(search_t), intent(inout) :: search
      real(wp) :: x(size(search%guess))
      integer :: i

      x = search%guess
      do i = 1, size(search%objective%experiments)
         associate (data => search%objective%experiments(i), free => search%objective%experiments(i)%x0_unknown > 0)
            if (.not. any(free)) cycle
            associate (x0 => values_of(data%x0, data%x0_unknown, search%guess))
               x(pack(data%x0_unknown, free)) = pack(nearest_to_data(search, data, -infinity, x0), free)
            end associate
         end associate
      end do
      associate (unknowns => search%objective%unknowns)
         x = merge(search%guess, min(max(x, unknowns%lower), unknowns%upper), unknowns%logarithmic .and. x <= 0)
      end associate
   end function with_measured_x0

   !> The least change to a state that reproduces the first measurements from time t on.
   recursive function nearest_to_data(search, data, t, state) result(best)
      type(search_t), intent(inout) :: search
      type(experiment_t), intent(in) :: data
      real(wp), intent(in) :: t, state(:)
      real(wp) :: best(size(state)), trial(size(state)), misfit(size(data%measured, 1)), least
      real(wp), allocatable :: others(:), slopes(:, :)
      integer :: row, k, status

      best = state
      row = findloc(data%times >= t .and. any(data%weights /= 0, 1), .true., 1)
      if (row == 0 .or. search%interruption /= status_ok) return
      associate (simulator => search%objective%simulator, used => data%weights(:, row) /= 0)
         if (simulator%observe == 0) then
            where (used) best = data%measured(:, row)
            return
         end if
         others = [data%inputs_at(data%piece_at(data%times(row)), data%times(row)), &
                   values_of(data%p, data%p_unknown, search%guess)]
         allocate (slopes(size(misfit), 1 + size(state) + size(others)))
         trial = state
         least = infinity
         do k = 1, newton_steps
            associate (observe => simulator%description%functions(simulator%observe)%model)
               call observe%jacobian([data%times(row), trial, others], misfit, slopes, status)
            end associate
            call search%heed(status)
            misfit = merge(data%measured(:, row) - misfit, 0.0_wp, used)
            if (search%interruption /= status_ok .or. .not. all(abs(misfit) < least)) return
            best = trial
            least = maxval(abs(misfit))
            where (spread(.not. used, 2, size(slopes, 2))) slopes = 0
            trial = trial + shortest_step(slopes(:, 2:1 + size(state)), misfit)
         end do
      end associate
   end function nearest_to_data

   !> The shortest step for which slopes.step comes nearest to the misfit.
   function shortest_step(slopes, misfit) result(step)
      real(wp), intent(in) :: slopes(:, :), misfit(:)
      real(wp) :: step(size(slopes, 2)), lengths(size(misfit))
      real(wp), allocatable :: rows(:, :), matrix(:, :)
      integer :: j, status

      lengths = merge(norm2(slopes, 2), 1.0_wp, any(slopes /= 0, 2))
      rows = slopes/spread(lengths, 2, size(step))
      matrix = matmul(transpose(rows), rows)
      do j = 1, size(step)
         matrix(j, j) = matrix(j, j) + ridge
      end do
      call cholesky_factor(matrix, status)
      step = matmul(misfit/lengths, rows)
      if (status == status_ok) call cholesky_solve(matrix, step)
      if (status /= status_ok) step = 0
   end function shortest_step
end module dynowrap_fit_starts
