!> Levenberg and Marquardt's method within bounds. Its iterates do not depend on the units of the unknowns.
module dynowrap_marquardt
   use dynowrap_box_step, only: box_step
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_loss, only: loss_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_max_iterations, status_stalled, status_too_large, must_unwind
   implicit none (type, external)
   private
   public :: minimise

   !> Dampings, as shares of the matrix's diagonal. The normal equations resolve none below the least; the first is
   !> Marquardt's own; and a rejected step needs some for its doubling to tell.
   real(wp), parameter :: least_damping = 1e-13_wp, first_damping = 1e-3_wp, damping_after_rejection = 1e-9_wp
   real(wp), parameter :: fastest_easing = 0.1_wp  !! Nielsen's rule has 1/3; near a minimum that wastes iterations.
   integer, parameter :: most_doublings = 6        !! At one rejection, so that no useful damping is passed over.
   integer, parameter :: most_rejections = 25      !! By then the step is below rounding.
   real(wp), parameter :: least_ratio = 1e-4_wp, poor_ratio = 0.25_wp  !! Of gain to promise, as in MINPACK.
   !> A step changes an unknown by about a decade at most, since the model may be quite another beyond. That reach
   !> shrinks when a step at it fails, and grows faster when one succeeds, so that a far guess is left quickly.
   real(wp), parameter :: widest_log_step = 2.5_wp, first_reach = 10, reach_cut = 4, reach_growth = 8
   !> So many steps in a row that each gain only this share of what is negligible, or a rounding error, are a stall.
   integer, parameter :: most_idle_steps = 4
   real(wp), parameter :: idle_share = 1e-2_wp, rounding = 1e-14_wp
   real(wp), parameter :: exact_share = 1e-3_wp  !! Of the noise, which is smooth, so that a fit can go below it.
   !> A stall counts as a minimum if a step this lightly damped and this short, for its unknown, promises nothing.
   real(wp), parameter :: stall_damping = 1e-8_wp, stall_reach = 1e-2_wp
   !> Gauss-Newton crawls if it gains less than the first share of the cost, and misjudges that by more than the second.
   real(wp), parameter :: crawling_gain = 1e-2_wp, crawling_error = 0.1_wp
   real(wp), parameter :: smallest_positive = 1e-300_wp  !! A logarithmic unknown stops short of underflow.
   real(wp), parameter :: least_bend = 0.2_wp  !! Powell's, which keeps a BFGS update positive definite.

   !> The cost near a point: cost + 2 gradient.step + step.matrix.step.
   type, public :: quadratic_t
      real(wp) :: cost = infinity
      real(wp), allocatable :: gradient(:), matrix(:, :)
   contains
      procedure :: add_rows
   end type quadratic_t

   type, abstract, public :: least_squares_t
   contains
      procedure(evaluate_interface), deferred :: evaluate
   end type least_squares_t

   type, public :: marquardt_t
      real(wp), allocatable :: lower(:), upper(:)
      logical, allocatable :: logarithmic(:)  !! Steps multiply these.
      integer :: limited = 0                  !! So many of the first unknowns move by at most `reach` in one step.
      real(wp) :: tolerance = 1e-10_wp        !! The share of the cost that a full step may still promise to remove,
      real(wp) :: slack = 1e-6_wp             !! and the share allowed when no step lowers the cost.
      real(wp) :: noise = 0                   !! The norm of the residuals' errors.
      integer :: iterations = 0, max_iterations = 0
      real(wp) :: cost = infinity
      type(quadratic_t), private :: here, trial
      real(wp), allocatable, private :: curvature(:, :)  !! Gauss-Newton's matrix, or a secant one in its place.
      real(wp), allocatable, private :: metric(:), reach(:)
      real(wp), private :: damping = 0
      integer, private :: obstacle = status_ok  !! How the last trial point failed, if it did.
   end type marquardt_t

   abstract interface
      recursive subroutine evaluate_interface(self, x, quadratic, monitor, status)
         import :: least_squares_t, monitor_t, quadratic_t, wp
         implicit none (type, external)
         class(least_squares_t), intent(inout) :: self
         real(wp), intent(in) :: x(:)
         type(quadratic_t), intent(inout) :: quadratic
         class(monitor_t), intent(inout) :: monitor
         integer, intent(out) :: status
      end subroutine evaluate_interface
   end interface
contains
   !> Add the losses of residuals that have these slopes by the unknowns `columns`.
   pure subroutine add_rows(self, loss, residuals, columns, slopes)
      class(quadratic_t), intent(inout) :: self
      type(loss_t), intent(in) :: loss
      integer, intent(in) :: columns(:)
      real(wp), intent(in) :: residuals(:), slopes(:, :)
      real(wp), dimension(size(residuals)) :: costs, says, pulls
      real(wp) :: element
      integer :: i, j, k

      call loss%apply(residuals, costs, says)
      self%cost = self%cost + sum(costs)
      do j = 1, size(columns)
         pulls = says*slopes(:, j)
         self%gradient(columns(j)) = self%gradient(columns(j)) + dot_product(pulls, residuals)
         do i = 1, j
            element = self%matrix(columns(i), columns(j))
            !$omp simd reduction(+:element)
            do k = 1, size(pulls)
               element = element + pulls(k)*slopes(k, i)
            end do
            self%matrix(columns(i), columns(j)) = element
            self%matrix(columns(j), columns(i)) = element
         end do
      end do
   end subroutine add_rows

   !> x ends as the best point found. If the first point fails, the status is its own and the cost is infinite.
   recursive subroutine minimise(problem, search, x, monitor, status)
      class(least_squares_t), intent(inout) :: problem
      type(marquardt_t), intent(inout) :: search
      real(wp), intent(inout) :: x(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: gain, last_gain, negligible
      integer :: idle

      call begin(problem, search, x, monitor, status)
      idle = 0
      last_gain = 0
      do while (status == status_ok)
         negligible = search%tolerance*search%cost + (exact_share*search%noise)**2
         if (promise(search, x, least_damping, infinity, monitor) <= negligible) return
         status = status_max_iterations
         if (search%iterations >= search%max_iterations) return
         gain = search%cost
         call descend(problem, search, x, monitor, status)
         gain = gain - search%cost
         ! Tiny gains that grow belong to an unknown that is leaving a guess far too small.
         idle = merge(idle + 1, 0, gain <= max(idle_share*negligible, rounding*search%cost) .and. gain <= 2*last_gain)
         last_gain = max(gain, 0.0_wp)
         if (status == status_ok) search%iterations = search%iterations + 1
         if (status == status_ok) call monitor%report(search%iterations, search%cost, 0.0_wp, status)
         if (status == status_ok .and. idle >= most_idle_steps) status = status_stalled
      end do
      if (status /= status_stalled) return
      if (search%obstacle /= status_ok) status = search%obstacle
      negligible = search%slack*search%cost + cost_noise(search)
      if (promise(search, x, stall_damping, stall_reach, monitor) <= negligible) status = status_ok
   end subroutine minimise

   recursive subroutine begin(problem, search, x, monitor, status)
      class(least_squares_t), intent(inout) :: problem
      type(marquardt_t), intent(inout) :: search
      real(wp), intent(in) :: x(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status

      associate (n => size(x), here => search%here, trial => search%trial)
         allocate (here%gradient(n), here%matrix(n, n), trial%gradient(n), trial%matrix(n, n), &
                   search%curvature(n, n), stat=status)
      end associate
      if (status /= 0) status = status_too_large
      if (status == status_ok) call problem%evaluate(x, search%trial, monitor, status)
      if (status /= status_ok) return
      search%damping = first_damping
      search%metric = spread(0.0_wp, 1, size(x))
      search%reach = merge(widest_log_step, merge(first_reach*abs(x), infinity, x /= 0), search%logarithmic)
      search%reach(search%limited + 1:) = infinity
      call accept(search, x)
      search%curvature = search%here%matrix
   end subroutine begin

   subroutine accept(search, x)
      type(marquardt_t), intent(inout) :: search
      real(wp), intent(in) :: x(:)
      real(wp) :: stretch(size(x))
      integer :: j

      stretch = merge(x, 1.0_wp, search%logarithmic)
      search%cost = search%trial%cost
      search%here%gradient = search%trial%gradient*stretch
      do j = 1, size(x)
         search%here%matrix(:, j) = search%trial%matrix(:, j)*stretch*stretch(j)
         ! Remembering a larger past keeps an unknown from running off to where it has no effect.
         search%metric(j) = max(search%metric(j)/2, search%here%matrix(j, j))
      end do
   end subroutine accept

   !> Large residuals add curvature that Gauss-Newton leaves out, and it then crawls. While it foretells small gains
   !> badly, damped BFGS updates take its place, as in Fletcher and Xu's hybrid method.
   subroutine advance(search, x, step, expected)
      type(marquardt_t), intent(inout) :: search
      real(wp), intent(in) :: x(:), step(:), expected
      real(wp) :: change(size(x)), image(size(x)), gain, error, bend
      logical :: crawling
      integer :: j

      gain = search%cost - search%trial%cost
      error = abs(gain - gain_of(search%here%gradient, search%here%matrix, step))
      crawling = gain < crawling_gain*search%cost .and. error > crawling_error*gain .and. error >= abs(gain - expected)
      change = -search%here%gradient
      call accept(search, x)
      change = change + search%here%gradient
      image = matmul(search%curvature, step)
      bend = dot_product(step, image)
      if (.not. (crawling .and. bend > 0)) then
         search%curvature = search%here%matrix
         return
      end if
      if (dot_product(step, change) < least_bend*bend) then
         change = image + (change - image)*(1 - least_bend)*bend/(bend - dot_product(step, change))
      end if
      do j = 1, size(x)
         search%curvature(:, j) = search%curvature(:, j) - image*(image(j)/bend) &
                                  + change*(change(j)/dot_product(step, change))
      end do
   end subroutine advance

   pure real(wp) function gain_of(gradient, matrix, step)
      real(wp), intent(in) :: gradient(:), matrix(:, :), step(:)

      gain_of = -dot_product(step, 2*gradient + matmul(matrix, step))
   end function gain_of

   !> Shorten the step until the cost falls.
   recursive subroutine descend(problem, search, x, monitor, status)
      class(least_squares_t), intent(inout) :: problem
      type(marquardt_t), intent(inout) :: search
      real(wp), intent(inout) :: x(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: step(size(x)), moved(size(x)), expected, ratio
      integer :: attempt

      do attempt = 1, most_rejections
         call propose(search, x, search%curvature, search%damping*search%metric, search%reach, step, moved, monitor, &
                      status)
         expected = gain_of(search%here%gradient, search%curvature, step)
         if (status == status_ok) then
            if (all(moved == x)) exit
            call problem%evaluate(moved, search%trial, monitor, status)
            search%obstacle = status
         end if
         if (must_unwind(status)) return
         if (status == status_ok) then
            ratio = (search%cost - search%trial%cost)/max(expected, tiny(ratio))
            if (ratio > least_ratio .or. (search%trial%cost == search%cost .and. any(abs(step) == search%reach))) then
               call widen(search, step, moved, ratio)
               x = moved
               call advance(search, x, step, expected)
               return
            end if
            if (expected <= idle_share*cost_noise(search) .and. all(search%curvature == search%here%matrix)) exit
         end if
         if (attempt == 2) search%curvature = search%here%matrix
         search%damping = max(search%damping, damping_after_rejection)*2.0_wp**min(attempt + 1, most_doublings)
         where (abs(step) == search%reach) search%reach = search%reach/reach_cut
         associate (n => search%limited)
            where (abs(step(:n)) > abs(x(:n)) .and. x(:n) == 0) search%reach(:n) = abs(step(:n))/reach_cut
         end associate
      end do
      status = status_stalled
   end subroutine descend

   pure subroutine widen(search, step, x, ratio)
      type(marquardt_t), intent(inout) :: search
      real(wp), intent(in) :: step(:), x(:), ratio

      search%damping = max(search%damping*max(fastest_easing, 1 - (2*min(ratio, 1.0_wp) - 1)**3), least_damping)
      if (ratio > 0 .and. ratio < poor_ratio) return
      where (abs(step) == search%reach) search%reach = reach_growth*search%reach
      where (search%logarithmic)
         search%reach = min(search%reach, widest_log_step)
      else where
         search%reach = max(search%reach, abs(x))
      end where
   end subroutine widen

   !> The best damped step within the bounds and the reach, and where it leads.
   recursive subroutine propose(search, x, matrix, damping, reach, step, moved, monitor, status)
      type(marquardt_t), intent(in) :: search
      real(wp), intent(in) :: x(:), matrix(:, :), damping(:), reach(:)
      real(wp), intent(out) :: step(:), moved(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: down(size(x)), up(size(x))

      where (search%logarithmic)
         down = log(max(search%lower, smallest_positive)/x)
         up = log(search%upper/x)
      else where
         down = search%lower - x
         up = search%upper - x
      end where
      call box_step(matrix, damping, search%here%gradient, min(max(down, -reach), 0.0_wp), min(up, reach), step, &
                    monitor, status)
      moved = x + step
      where (search%logarithmic) moved = x*exp(step)
      where (step == down .and. (search%lower > 0 .or. .not. search%logarithmic)) moved = search%lower
      where (step == up) moved = search%upper
      moved = min(max(moved, search%lower), search%upper)
   end subroutine propose

   !> What a nearly undamped step would gain, if no limited unknown changed by more than this share of itself.
   recursive real(wp) function promise(search, x, damping, share, monitor) result(gain)
      type(marquardt_t), intent(in) :: search
      real(wp), intent(in) :: x(:), damping, share
      class(monitor_t), intent(inout) :: monitor
      real(wp), dimension(size(x)) :: step, moved, reach
      integer :: j, status

      reach = infinity
      do j = 1, search%limited
         if (x(j) /= 0) reach(j) = share*merge(1.0_wp, abs(x(j)), search%logarithmic(j))
      end do
      associate (matrix => search%here%matrix)
         call propose(search, x, matrix, [(damping*matrix(j, j), j=1, size(x))], reach, step, moved, monitor, status)
         gain = gain_of(search%here%gradient, matrix, step)
      end associate
      if (status /= status_ok) gain = infinity
   end function promise

   pure real(wp) function cost_noise(search)
      type(marquardt_t), intent(in) :: search

      cost_noise = search%noise*(2*sqrt(search%cost) + search%noise)
   end function cost_noise
end module dynowrap_marquardt
