!> The cost of a fit over all its runs, with its gradient and Gauss-Newton matrix.
module dynowrap_fit_objective
   use dynowrap_loss, only: loss_t
   use dynowrap_marquardt, only: least_squares_t, quadratic_t
   use dynowrap_fit_run, only: run_t
   use dynowrap_fit_sweep, only: sweep_t, unknowns_t
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private

   type, extends(least_squares_t), public :: objective_t
      type(sweep_t) :: sweep
      type(run_t), allocatable :: runs(:)
      type(unknowns_t) :: unknowns
      type(loss_t) :: loss
      !> Differences of whole trajectories, for a model that jumps where no event says so.
      logical :: by_differences = .false.
      integer :: most_steps = 0  !! In one run.
      logical :: swept = .false.  !! Whether the sweep still holds the last run, as `evaluate` left it.
      real(wp), allocatable, private :: scale(:)
      integer, private :: steps = 0
   contains
      procedure :: evaluate
      procedure :: reset, move_to, simulate
   end type objective_t
contains
   !> Forget earlier calls, so that a result depends on its arguments alone.
   subroutine reset(self, scale, lower, upper)
      class(objective_t), intent(inout) :: self
      real(wp), intent(in) :: scale(:)  !! A size of each unknown that holds when its value is near zero; 0 for none.
      real(wp), intent(in) :: lower(:), upper(:)

      self%scale = scale
      self%unknowns%lower = lower
      self%unknowns%upper = upper
      self%steps = 0
      self%sweep%max_steps = self%most_steps
   end subroutine reset

   subroutine move_to(self, values)
      class(objective_t), intent(inout) :: self
      real(wp), intent(in) :: values(:)

      self%unknowns%values = values
      self%unknowns%typical = max(abs(values), 1e-3_wp*self%scale)
   end subroutine move_to

   !> Fill the sweep's results for one run.
   recursive subroutine simulate(self, index, differentiate, monitor, status)
      class(objective_t), intent(inout) :: self
      integer, intent(in) :: index
      logical, intent(in) :: differentiate
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status

      self%swept = .false.
      call self%sweep%integrate(self%runs(index), self%unknowns, differentiate .and. .not. self%by_differences, &
                                monitor, status)
      if (status == status_ok .and. differentiate .and. self%by_differences) then
         call add_differences(self, self%runs(index), monitor, status)
      end if
   end subroutine simulate

   recursive subroutine add_differences(self, run, monitor, status)
      type(objective_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp), allocatable :: samples(:, :, :), y(:, :), x0(:)
      real(wp) :: middle, ends(2), step
      integer :: j, side

      associate (columns => run%unknowns(), sweep => self%sweep, unknowns => self%unknowns)
         allocate (samples(size(run%measured, 1), 0:size(columns), size(run%times)), y(size(run%x0), 0:size(columns)), &
                   source=0.0_wp, stat=status)
         if (status /= 0) status = status_too_large
         if (status /= status_ok) return
         samples(:, 0, :) = sweep%samples(:, 0, :)
         y(:, 0) = sweep%y(:, 0)
         x0 = sweep%x0
         do j = 1, size(columns)
            associate (k => columns(j))
               middle = unknowns%values(k)
               step = 0.1_wp*sweep%tolerances%rtol**(1.0_wp/3)
               if (unknowns%typical(k) > 0) step = step*unknowns%typical(k)
               ends = [max(middle - step, unknowns%lower(k)), min(middle + step, unknowns%upper(k))]
               do side = 1, merge(2, 0, ends(1) < ends(2))
                  unknowns%values(k) = ends(side)
                  call sweep%integrate(run, unknowns, .false., monitor, status)
                  unknowns%values(k) = middle
                  if (status /= status_ok) return
                  samples(:, j, :) = samples(:, j, :) + (2*side - 3)*sweep%samples(:, 0, :)/(ends(2) - ends(1))
                  y(:, j) = y(:, j) + (2*side - 3)*sweep%y(:, 0)/(ends(2) - ends(1))
               end do
            end associate
         end do
         call move_alloc(samples, sweep%samples)
         call move_alloc(y, sweep%y)
         call move_alloc(x0, sweep%x0)
      end associate
   end subroutine add_differences

   recursive subroutine evaluate(self, x, quadratic, monitor, status)
      class(objective_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      type(quadratic_t), intent(inout) :: quadratic
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      integer :: index, steps

      quadratic%cost = 0
      quadratic%gradient = 0
      quadratic%matrix = 0
      steps = 0
      call self%move_to(x)
      do index = 1, size(self%runs)
         call self%simulate(index, .true., monitor, status)
         if (status /= status_ok) return
         steps = max(steps, self%sweep%steps)
         call add_samples(self, self%runs(index), quadratic)
         call add_mismatch(self%sweep%y, self%runs(index), x, quadratic)
      end do
      status = status_not_finite
      if (.not. (is_finite(quadratic%cost) .and. all(is_finite(quadratic%matrix)))) return
      status = status_ok
      self%swept = .true.
      if (self%steps == 0) call learn_scale(self, quadratic)
      ! A trial point that is far harder to integrate than any before it is not worth the wait.
      self%steps = max(self%steps, steps, 1)
      self%sweep%max_steps = min(2000 + 20*self%steps, self%most_steps)
   end subroutine evaluate

   !> A guess of zero says nothing of size, but the change that would matter to the cost does.
   subroutine learn_scale(self, quadratic)
      type(objective_t), intent(inout) :: self
      type(quadratic_t), intent(in) :: quadratic
      integer :: j

      do j = 1, size(self%scale)
         if (self%scale(j) == 0 .and. quadratic%matrix(j, j) > 0) then
            self%scale(j) = min(sqrt(quadratic%cost/quadratic%matrix(j, j)), 1e100_wp)
         end if
      end do
   end subroutine learn_scale

   subroutine add_samples(self, run, quadratic)
      type(objective_t), intent(in) :: self
      type(run_t), intent(in) :: run
      type(quadratic_t), intent(inout) :: quadratic
      real(wp) :: residual, loss, weight
      integer :: i, k

      associate (columns => run%unknowns(), samples => self%sweep%samples)
         do i = 1, size(run%times)
            do k = 1, size(run%measured, 1)
               if (run%weights(k, i) == 0) cycle
               residual = run%weights(k, i)*(samples(k, 0, i) - run%measured(k, i))
               call self%loss%apply(residual, loss, weight)
               quadratic%cost = quadratic%cost + loss
               call add_row(quadratic, columns, samples(k, 1:, i), weight*run%weights(k, i)*residual, &
                            weight*run%weights(k, i)**2)
            end do
         end do
      end associate
   end subroutine add_samples

   subroutine add_mismatch(y, run, x, quadratic)
      real(wp), intent(in) :: y(:, 0:), x(:)
      type(run_t), intent(in) :: run
      type(quadratic_t), intent(inout) :: quadratic
      integer :: i

      do i = 1, size(run%end_unknown)
         if (run%end_unknown(i) == 0) cycle
         associate (mismatch => y(i, 0) - x(run%end_unknown(i)), weight => run%end_weights(i)**2)
            quadratic%cost = quadratic%cost + weight*mismatch**2
            call add_row(quadratic, [run%unknowns(), run%end_unknown(i)], [y(i, 1:), -1.0_wp], weight*mismatch, weight)
         end associate
      end do
   end subroutine add_mismatch

   pure subroutine add_row(quadratic, columns, row, pull, stiffness)
      type(quadratic_t), intent(inout) :: quadratic
      integer, intent(in) :: columns(:)
      real(wp), intent(in) :: row(:), pull, stiffness
      integer :: i, j

      do j = 1, size(columns)
         quadratic%gradient(columns(j)) = quadratic%gradient(columns(j)) + pull*row(j)
         do i = 1, size(columns)
            associate (element => quadratic%matrix(columns(i), columns(j)))
               element = element + stiffness*row(i)*row(j)
            end associate
         end do
      end do
   end subroutine add_row
end module dynowrap_fit_objective
