!> Tests of a point that do not rest on the SQP's own word: of its gradients, and of its stationarity.
module dynowrap_dyno_checks
   use dynowrap_description, only: constraint_at
   use dynowrap_dyno_task, only: task_t
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_least_squares_qp, only: solve_by_least_squares
   use dynowrap_quadratic_program, only: quadratic_program_t
   use dynowrap_dyno_sizes, only: pass_t
   use dynowrap_status, only: status_ok, status_infeasible
   implicit none (type, external)
   private
   public :: uneven_direction, find_invariants, check_adjoints, check_stationarity

   real(wp), parameter :: invariant_reach = 0.1_wp  !! In y: far enough to break any equality that can be broken.
   real(wp), parameter :: check_steps(2) = [1e-3_wp, 3e-5_wp]  !! In y, for the usual and the finer tolerance.
   !> An adjoint is wrong if a difference misses it by more than shares of its terms and of the bend, and the noise.
   real(wp), parameter :: slope_doubt = 1e-3_wp, bend_doubt = 0.1_wp, noise_doubt = 100
   real(wp), parameter :: least_cost = 0.01_wp  !! Of its size: a cost near zero is not asked for more digits.
   real(wp), parameter :: negligible_gain = 3   !! Times the allowance, as for the agreement of two integrations.
   real(wp), parameter :: kink_radius = 1e-5_wp !! In y, about as near as the SQP comes to a kink.
   !> Gradient sampling needs a sample or two for each unknown on a kink.
   integer, parameter :: samples_per_unknown = 5, spare_samples = 10, most_samples = 300
   real(wp), parameter :: still_descends = 0.999_wp  !! Of the promised slope: such a sample would add nothing.
contains
   !> Entries of size about one and no pattern, turned away from upper bounds within `reach` of y.
   pure function uneven_direction(task, y, reach) result(direction)
      class(task_t), intent(in) :: task
      real(wp), intent(in) :: y(:), reach
      real(wp) :: direction(size(y))
      integer :: i

      direction = [(1 + sin(real(i, wp)**2)/2, i=1, size(y))]
      where (y + reach*direction > task%variables%upper) direction = -direction
   end function uneven_direction

   !> Keep, of some of the user's equalities, those that the dynamics hold by themselves, such as a mass balance.
   recursive subroutine find_invariants(task, y, allowance, kept)
      class(task_t), intent(inout) :: task
      real(wp), intent(in) :: y(:), allowance
      logical, intent(inout) :: kept(:)
      type(pass_t) :: pass
      real(wp) :: step(size(y))
      integer :: side

      step = invariant_reach*uneven_direction(task, y, invariant_reach)
      do side = -1, 1
         if (.not. any(kept)) return
         call task%integrate(task%layout%plan_at(y + side*step), pass)
         kept = kept .and. pass%status == status_ok .and. task%problem%worst(pass%values) <= allowance*task%sizes%rows
      end do
   end subroutine find_invariants

   !> Adjoints miss the shift of a jump in the rates that no event declares, and may step over a pulse. They then
   !> disagree with a difference. A true error stays when the step and the tolerance shrink; truncation and noise
   !> do not.
   recursive subroutine check_adjoints(task, y, wrong)
      class(task_t), intent(inout) :: task
      real(wp), intent(in) :: y(:)
      logical, intent(out) :: wrong
      real(wp), allocatable :: values(:), gradients(:, :)
      real(wp) :: step(size(y)), rtol
      type(pass_t) :: near, far
      integer :: k

      wrong = (task%options%may_jump .or. task%problem%rough) .and. .not. task%problem%discrete
      if (any(task%core%depths > 0)) wrong = .false.  ! A difference would step off the peaks that the sites ride on.
      do k = 1, size(check_steps)
         if (.not. wrong) return
         step = check_steps(k)*uneven_direction(task, y, 3*check_steps(1))
         rtol = merge(task%rtol, task%finer_rtol(), k == 1)
         ! One step from y, which may sit on a kink: there the gradient belongs to one side only.
         call task%gradients(y + step, values, gradients, rtol)
         call task%integrate(task%layout%plan_at(y + 2*step), near, rtol)
         call task%integrate(task%layout%plan_at(y + 3*step), far, rtol)
         wrong = any(abs((4*near%values - far%values - 3*values)/2 - matmul(step, gradients)) &
                     > slope_doubt*matmul(abs(step), abs(gradients)) &
                     + bend_doubt*abs(far%values - 2*near%values + values) + noise_doubt*rtol*task%row_sizes())
      end do
   end subroutine check_adjoints

   !> By a fresh gradient of the Lagrangian, as far as the bounds let it act, for a cost of size one. The SQP stalls at
   !> some points that are stationary, for noise or for a kink.
   recursive subroutine check_stationarity(task, y, multipliers, claimed, curvature, allowance, holds)
      class(task_t), intent(inout) :: task
      real(wp), intent(in) :: y(:), multipliers(:), allowance
      logical, intent(in) :: claimed        !! Whether the SQP ended with success.
      real(wp), intent(in) :: curvature(:)  !! A low estimate of the Hessian's diagonal.
      logical, intent(out) :: holds
      real(wp), allocatable :: values(:), gradients(:, :)
      real(wp) :: weights(1 + size(multipliers)), residual(size(y)), limit, share

      call task%gradients(y, values, gradients)
      holds = all(is_finite(gradients))
      if (.not. holds) return
      weights = [1.0_wp, -multipliers]/task%sizes%cost
      residual = abs(min(max(matmul(gradients, weights), y - task%variables%upper), y - task%variables%lower))
      limit = 2*sqrt(allowance)  ! The gain that is left goes with the square of the gradient.
      if (claimed .and. all(residual <= limit*max(matmul(abs(gradients), abs(weights)), 1.0_wp))) return
      share = min(max(abs(values(0))/task%sizes%cost, least_cost), 1.0_wp)
      if (sum(residual**2/curvature)/2 <= negligible_gain*allowance*share) return
      ! A moving grid point makes a kink where it passes the time of an At.
      holds = task%options%may_kink .or. &
              (task%problem%description%grid%free .and. any(task%problem%rows%kind == constraint_at))
      if (holds) call sample_gradients(task, y, values, gradients, weights, limit, holds)
   end subroutine check_stationarity

   !> Whether some mean of the gradients close by is stationary, as at the minimum of abs(u). This is the stopping test
   !> of gradient sampling: each new gradient comes from where the last mean points down.
   recursive subroutine sample_gradients(task, y, values, gradients, weights, limit, holds)
      class(task_t), intent(inout) :: task
      real(wp), intent(in) :: y(:), values(0:), gradients(:, 0:), weights(0:), limit
      logical, intent(out) :: holds
      real(wp), allocatable :: columns(:), near_values(:), near_gradients(:, :)
      real(wp) :: slope(size(y)), mean(size(y)), unit
      integer :: n_slopes, status

      slope = gradients(:, 0)*weights(0)
      unit = max(maxval(abs(slope)), 1.0_wp/size(y))
      allocate (columns, source=active_normals(task, values, gradients))
      do n_slopes = 1, min(samples_per_unknown*size(y) + spare_samples, most_samples)
         columns = [slope/unit, columns]
         call find_shortest_mean(task, y, columns, n_slopes, mean, status)
         mean = unit*mean
         holds = status == status_infeasible .or. (status == status_ok .and. sum(abs(mean)) <= limit)
         if (holds .or. status /= status_ok) return
         call task%gradients(min(max(y - kink_radius*mean/maxval(abs(mean)), task%variables%lower), &
                                 task%variables%upper), near_values, near_gradients)
         slope = gradients(:, 0)*weights(0) + matmul(near_gradients - gradients, weights)
         if (.not. sum(slope*mean) < still_descends*sum(mean**2)) return
      end do
   end subroutine sample_gradients

   !> The outward normals of the constraints within the radius, one after another.
   pure function active_normals(task, values, gradients) result(normals)
      class(task_t), intent(in) :: task
      real(wp), intent(in) :: values(0:), gradients(:, 0:)
      real(wp), allocatable :: normals(:)
      real(wp) :: steepest
      integer :: k

      allocate (normals(0))
      do k = 1, task%problem%n_constraints
         steepest = maxval(abs(gradients(:, k)))
         if (steepest == 0) cycle
         if (task%problem%upper(k) - values(k) <= kink_radius*steepest) normals = [normals, gradients(:, k)/steepest]
         if (values(k) - task%problem%lower(k) <= kink_radius*steepest) normals = [normals, -gradients(:, k)/steepest]
      end do
   end function active_normals

   !> The shortest sum of a mean of the slopes and of outward normals, those of active bounds included. By duality it is
   !> d/|d|^2 for the shortest d with slope.d >= 1 and normal.d >= 0, and it is zero if that is infeasible.
   recursive subroutine find_shortest_mean(task, y, columns, n_slopes, mean, status)
      class(task_t), intent(inout) :: task
      real(wp), intent(in) :: y(:), columns(:)  !! The slopes come first.
      integer, intent(in) :: n_slopes
      real(wp), intent(out) :: mean(:)
      integer, intent(out) :: status
      type(quadratic_program_t) :: qp
      integer :: i

      mean = 0
      call qp%create(size(y), size(columns)/size(y), 0, status)
      if (status /= status_ok) return
      qp%factor = 0
      do i = 1, qp%n
         qp%factor(i, i) = 1
      end do
      qp%gradient = 0
      qp%normals = reshape(columns, [qp%n, qp%m])
      qp%values = [(merge(-1, 0, i <= n_slopes), i=1, qp%m)]
      qp%lower = merge(0.0_wp, -infinity, task%variables%upper - y <= kink_radius)
      qp%upper = merge(0.0_wp, infinity, y - task%variables%lower <= kink_radius)
      qp%margins = 0
      qp%ignored = .false.
      call solve_by_least_squares(qp, task%monitor, status)
      call task%note(status)
      if (status == status_ok) mean = qp%step/sum(qp%step**2)
   end subroutine find_shortest_mean
end module dynowrap_dyno_checks
