!> The cost of a fit over all its experiments, with its gradient and Gauss-Newton matrix.
module dynowrap_fit_objective
   use dynowrap_fit_experiment, only: experiment_t, fit_unknowns_t
   use dynowrap_fit_response, only: recipe_t, response_t, simulator_t
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_loss, only: loss_t
   use dynowrap_marquardt, only: least_squares_t, quadratic_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_aborted, status_not_finite, status_too_large
   implicit none (type, external)
   private

   !> A trial point is given up after this many times the steps of the hardest point before it, and some more.
   integer, parameter :: step_growth = 20, spare_steps = 2000
   integer, parameter :: rows_at_once = 64  !! Their slopes stay in the cache.
   real(wp), parameter :: largest_scale = 1e100_wp  !! Its square stays finite.

   !> The residuals are weighted, model minus data, with the gaps in the data left out. The Jacobian also has rows for
   !> the mismatches between segments, which the cost here leaves out.
   type, public :: linearisation_t
      integer :: status = status_ok
      real(wp) :: cost = not_a_number
      type(response_t), allocatable :: responses(:)
      real(wp), allocatable :: residuals(:), jacobian(:, :)
   end type linearisation_t

   type, extends(least_squares_t), public :: objective_t
      type(simulator_t), pointer :: simulator => null()
      type(experiment_t), allocatable :: experiments(:)
      type(fit_unknowns_t) :: unknowns
      type(loss_t) :: loss
      type(recipe_t) :: recipe
      real(wp) :: signal = 0           !! The norm of the weighted data, without any large offset.
      logical :: has_sigma = .false.   !! Whether the weights are the user's standard deviations.
      type(response_t), allocatable, private :: responses(:)  !! Of the last `evaluate`,
      real(wp), allocatable, private :: responded_at(:)       !! if it went well, at this point
      type(recipe_t), private :: responded_by                 !! and by this recipe.
      real(wp), allocatable, private :: scale(:)
      integer, private :: steps = 0
   contains
      procedure :: evaluate, linearise, forget, sibling, measurements
   end type objective_t
contains
   !> The same fit of other experiments.
   type(objective_t) function sibling(self, experiments)
      class(objective_t), intent(in) :: self
      type(experiment_t), intent(in) :: experiments(:)

      sibling = objective_t(self%simulator, experiments, self%unknowns, self%loss, self%recipe, self%signal)
   end function sibling

   pure integer function measurements(self)
      class(objective_t), intent(in) :: self
      integer :: i

      measurements = sum([(count(self%experiments(i)%weights /= 0), i=1, size(self%experiments))])
   end function measurements

   !> Call before a descent, so that it does not depend on earlier ones.
   subroutine forget(self)
      class(objective_t), intent(inout) :: self

      self%scale = self%unknowns%scale
      self%steps = 0
      if (.not. allocated(self%responses)) allocate (self%responses(size(self%experiments)))
   end subroutine forget

   recursive subroutine evaluate(self, x, quadratic, monitor, status)
      class(objective_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      type(quadratic_t), intent(inout) :: quadratic
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      type(recipe_t) :: recipe
      integer :: i, j

      quadratic%cost = 0
      quadratic%gradient = 0
      quadratic%matrix = 0
      recipe = self%recipe
      if (self%steps > 0) recipe%most_steps = min(spare_steps + step_growth*self%steps, recipe%most_steps)
      if (allocated(self%responded_at)) deallocate (self%responded_at)
      call self%unknowns%move_to(x, self%scale)
      do i = 1, size(self%experiments)
         call self%simulator%respond(self%experiments(i), self%unknowns, recipe, .true., monitor, self%responses(i))
         status = self%responses(i)%status
         if (status /= status_ok) return
         call add_rows(self, self%experiments(i), self%responses(i), x, quadratic=quadratic)
      end do
      status = status_not_finite
      if (.not. (is_finite(quadratic%cost) .and. all(is_finite(quadratic%matrix)))) return
      status = status_ok
      self%responded_at = x
      self%responded_by = self%recipe
      ! A guess of zero says nothing of size, but the change that would matter to the cost does.
      do j = 1, merge(size(x), 0, self%steps == 0)
         if (self%scale(j) /= 0 .or. quadratic%matrix(j, j) <= 0) cycle
         self%scale(j) = min(sqrt(quadratic%cost/quadratic%matrix(j, j)), largest_scale)
      end do
      self%steps = max(self%steps, maxval(self%responses%steps), 1)
   end subroutine evaluate

   !> An experiment that fails has NaN for its residuals, and does not keep the others from being tried.
   recursive subroutine linearise(self, x, recipe, differentiate, monitor, local)
      class(objective_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      type(recipe_t), value :: recipe
      logical, intent(in) :: differentiate
      class(monitor_t), intent(inout) :: monitor
      type(linearisation_t), intent(out) :: local
      logical :: known
      integer :: i, row

      known = allocated(self%responded_at)
      if (known) known = all(x == self%responded_at) .and. recipe%integrates_as(self%responded_by)
      if (known) local%responses = self%responses
      if (.not. known) allocate (local%responses(size(self%experiments)))
      call self%unknowns%move_to(x)
      local%residuals = [real(wp) ::]
      do i = 1, size(self%experiments)
         associate (data => self%experiments(i), response => local%responses(i))
            if (.not. known) call self%simulator%respond(data, self%unknowns, recipe, differentiate, monitor, response)
            if (local%status == status_ok .or. response%status == status_aborted) local%status = response%status
            if (any(response%status == [status_aborted, status_too_large])) return
            local%residuals = [local%residuals, &
                               pack((response%samples(:, 0, :) - data%measured)*data%weights, data%weights /= 0)]
         end associate
      end do
      local%cost = self%loss%total(local%residuals)
      if (.not. differentiate .or. local%status /= status_ok) return
      row = size(local%residuals) + sum([(size(self%experiments(i)%node_unknown), i=1, size(self%experiments))])
      allocate (local%jacobian(row, size(x)), source=0.0_wp, stat=i)
      if (i /= 0) local%status = status_too_large
      row = 0
      do i = 1, merge(size(self%experiments), 0, local%status == status_ok)
         call add_rows(self, self%experiments(i), local%responses(i), x, jacobian=local%jacobian, row=row)
      end do
   end subroutine linearise

   !> Add an experiment's rows to the cost's quadratic, or enter them in the Jacobian after `row`.
   subroutine add_rows(self, data, response, x, quadratic, jacobian, row)
      type(objective_t), intent(in) :: self
      type(experiment_t), intent(in) :: data
      type(response_t), intent(in) :: response
      real(wp), intent(in) :: x(:)
      type(quadratic_t), intent(inout), optional :: quadratic
      real(wp), intent(inout), optional :: jacobian(:, :)
      integer, intent(inout), optional :: row
      integer :: segment

      do segment = 0, size(data%cuts)
         call add_samples(data%columns(segment), data%first_row(segment), data%first_row(segment + 1) - 1)
         if (segment < size(data%cuts)) call add_gaps(data%columns(segment), segment + 1)
      end do
   contains
      subroutine add_samples(columns, first, last)
         integer, intent(in) :: columns(:), first, last
         real(wp) :: residuals(rows_at_once), slopes(rows_at_once, size(columns))
         integer :: i, k, n

         n = 0
         do i = first, last
            do k = 1, size(data%measured, 1)
               if (data%weights(k, i) == 0) cycle
               n = n + 1
               residuals(n) = data%weights(k, i)*(response%samples(k, 0, i) - data%measured(k, i))
               slopes(n, :) = data%weights(k, i)*response%samples(k, 1:size(columns), i)
               if (n == rows_at_once) call add(self%loss, residuals, columns, slopes)
               n = mod(n, rows_at_once)
            end do
         end do
         call add(self%loss, residuals(:n), columns, slopes(:n, :))
      end subroutine add_samples

      subroutine add_gaps(columns, cut)
         integer, intent(in) :: columns(:), cut
         integer :: k

         do k = 1, size(data%node_sizes)
            associate (node => data%node_unknown(k, cut), weight => self%recipe%stiffness/data%node_sizes(k))
               call add(loss_t(), [weight*(response%states(k, 0, cut) - x(node))], [columns, node], &
                        spread(weight*[response%states(k, 1:size(columns), cut), -1.0_wp], 1, 1))
            end associate
         end do
      end subroutine add_gaps

      subroutine add(loss, residuals, columns, slopes)
         type(loss_t), intent(in) :: loss
         integer, intent(in) :: columns(:)
         real(wp), intent(in) :: residuals(:), slopes(:, :)

         if (present(quadratic)) call quadratic%add_rows(loss, residuals, columns, slopes)
         if (.not. present(jacobian)) return
         jacobian(row + 1:row + size(residuals), columns) = slopes
         row = row + size(residuals)
      end subroutine add
   end subroutine add_rows
end module dynowrap_fit_objective
