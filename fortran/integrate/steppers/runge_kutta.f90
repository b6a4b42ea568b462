!> An explicit Runge-Kutta stepper of order 8. It has no history, so a restart costs one evaluation.
module dynowrap_runge_kutta
   use dynowrap_dormand_prince, only: couplings, dense_degree, dense_weights, end_stage, fifth_order_error, nodes, &
                                      stages, third_order_error
   use dynowrap_fifth_order, only: short_bulge, short_couplings, short_error, short_nodes, short_stages
   use dynowrap_kinds, only: wp, all_finite, is_finite
   use dynowrap_status, only: status_ok, status_bad_argument, status_integration_failed, status_not_finite, &
                              status_too_large
   use dynowrap_stepper, only: stepper_t, max_attempts
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private

   real(wp), parameter :: safety = 0.85_wp, most_growth = 10, least_growth = 0.2_wp
   real(wp), parameter :: recovery = 1.05_wp  !! Of the shortcut's reach at each full step, so that it is tried again.

   type, extends(stepper_t), public :: runge_kutta_t
      real(wp) :: wanted = 0           !! The size of the next step.
      logical :: held_back = .false.   !! Whether a mode much faster than the solution limited the last step.
      real(wp), private :: t_started = 0, t_reached = 0
      real(wp), private :: reach = huge(1.0_wp)  !! The longest shortcut that is likely to pass.
      real(wp), allocatable, private :: slopes(:, :), point(:), y_new(:)
   contains
      procedure :: reserve
      procedure :: begin
      procedure :: take_step
   end type runge_kutta_t
contains
   subroutine reserve(self, system, status)
      class(runge_kutta_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      integer, intent(out) :: status

      status = status_bad_argument
      if (system%algebraic > 0 .or. system%fully_implicit) return
      if (allocated(self%slopes)) deallocate (self%slopes)
      if (allocated(self%point)) deallocate (self%point)
      if (allocated(self%y_new)) deallocate (self%y_new)
      allocate (self%slopes(system%n, stages), self%point(system%n), self%y_new(system%n), stat=status)
      if (status /= 0) status = status_too_large
      self%wanted = 0
   end subroutine reserve

   recursive subroutine begin(self, system, status)
      class(runge_kutta_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status

      if (.not. self%resumed) self%wanted = 0
      if (.not. self%resumed) self%reach = huge(1.0_wp)
      if (self%t /= self%t_reached) then
         ! An event cut the last step short. A step far past the next would lose it in the rounding of its far end.
         self%wanted = min(self%wanted, max(2*abs(self%t - self%t_started), self%wanted/1000))
      end if
      self%t_started = self%t
      self%t_reached = self%t
      if (self%first_step > 0) self%wanted = self%first_step
      call self%evaluate(system, self%t, self%y, self%initial_slope, status)
      self%slopes(:, 1) = self%initial_slope
   end subroutine begin

   recursive subroutine take_step(self, system, t_stop, status)
      class(runge_kutta_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      integer, intent(out) :: status
      real(wp) :: t_new, h, error, growth
      integer :: attempt

      status = status_ok
      if (self%wanted <= 0) call choose_first_step(self, system, t_stop, status)
      if (status /= status_ok) return
      if (self%shortcut > 0 .and. abs(t_stop - self%t) <= self%reach) then
         if (self%fit_step(self%wanted, t_stop) == t_stop) call try_shortcut(self, system, t_stop, status)
         if (self%t == t_stop .or. (status /= status_ok .and. status /= status_not_finite)) return
      else if (self%shortcut > 0) then
         self%reach = recovery*self%reach
      end if
      do attempt = 1, max_attempts
         t_new = self%fit_step(self%wanted, t_stop)
         h = t_new - self%t
         call try_step(self, system, t_new, error, status)
         growth = least_growth
         if (status == status_ok) then
            growth = max(least_growth, safety/sqrt(sqrt(sqrt(max(error, 1e-20_wp)))))
            if (error <= 1) then
               ! A step that the stop time cut short is no reason to shorten the next.
               self%wanted = min(abs(h)*growth, merge(max(abs(h)*most_growth, self%wanted), abs(h), attempt == 1))
               call accept(self, t_new)
               return
            end if
            status = status_integration_failed
         else if (status /= status_not_finite) then
            return
         end if
         self%counters%rejected = self%counters%rejected + 1
         self%wanted = abs(h)*growth
         if (abs(h) < 1.5_wp*self%shortest_step()) return
      end do
   end subroutine take_step

   !> One step of order 5, which is taken if its error allows.
   recursive subroutine try_shortcut(self, system, t_new, status)
      class(runge_kutta_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_new
      integer, intent(out) :: status
      real(wp) :: h, error
      integer :: k

      h = t_new - self%t
      associate (n => size(self%y), rise => self%point, z => self%z)
         do k = 2, short_stages
            call combine(n, k - 1, self%slopes, short_couplings((k - 1)*(k - 2)/2 + 1:), h, rise)
            self%y_new(:) = self%y + rise
            status = status_not_finite
            if (all_finite(self%y_new)) call self%evaluate(system, merge(t_new, self%t + short_nodes(k)*h, &
                                                                         short_nodes(k) == 1), &
                                                           self%y_new, self%slopes(:, k), status)
            if (status /= status_ok) return
         end do
         call combine(n, short_stages, self%slopes, short_error, h, self%slopes(:, stages))
         error = self%norm(self%slopes(:, stages))/self%shortcut
         if (.not. error <= 1) self%reach = abs(h)*merge(error**(-0.2_wp), least_growth, is_finite(error))
         if (.not. error <= 1) return
         call combine(n, short_stages, self%slopes, short_bulge, h, z(:, 4))
         z(:, 0) = self%y_new
         z(:, 1) = h*self%slopes(:, short_stages)
         z(:, 2) = h*self%slopes(:, 1) + 2*z(:, 1) - 3*rise + z(:, 4)
         z(:, 3) = h*self%slopes(:, 1) + z(:, 1) - 2*rise + 2*z(:, 4)
      end associate
      self%degree = 4
      self%h = h
      self%t = t_new
      self%t_reached = t_new
      self%y(:) = self%y_new
      self%slopes(:, 1) = self%slopes(:, short_stages)
      self%held_back = .false.
      self%reach = huge(h)
   end subroutine try_shortcut

   !> Treats the solution as a wave whose rate follows from its first two derivatives.
   recursive subroutine choose_first_step(self, system, t_stop, status)
      class(runge_kutta_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      integer, intent(out) :: status
      real(wp) :: curvature, amplitude, rate

      call self%probe_curvature(system, t_stop, curvature, status)
      amplitude = max(self%norm(self%y), 1/min(max(self%rtol, 1e-10_wp), 1e-2_wp))
      rate = max(self%norm(self%initial_slope)/amplitude, sqrt(curvature/amplitude))
      ! A system at rest shows no rate, yet may be driven later: do not leap over that.
      self%wanted = 1e-3_wp*merge(abs(t_stop - self%t), max(1.0_wp, abs(self%t)), is_finite(t_stop))
      if (rate > 0) self%wanted = 2*amplitude**(-1.0_wp/8)/rate
   end subroutine choose_first_step

   !> The stages, `y_new` and the error; the stages that only an accepted step needs come last.
   recursive subroutine try_step(self, system, t_new, error, status)
      class(runge_kutta_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_new
      real(wp), intent(out) :: error
      integer, intent(out) :: status
      real(wp) :: h, apart
      integer :: k

      h = t_new - self%t
      error = huge(error)
      do k = 2, end_stage - 1
         call place_stage(self, k, h, self%point)
         call evaluate_stage(self, system, k, t_new, self%point, status)
         if (status /= status_ok) return
      end do
      call place_stage(self, end_stage, h, self%y_new)
      self%point(:) = self%y_new - self%point
      apart = self%norm(self%point)
      error = local_error(self, h)
      if (.not. error <= 1) return
      call evaluate_stage(self, system, end_stage, t_new, self%y_new, status)
      if (status /= status_ok) return
      call judge_stiffness(self, h, apart)
      if (.not. self%dense .or. t_new < self%dense_from) return
      do k = end_stage + 1, stages
         call place_stage(self, k, h, self%point)
         call evaluate_stage(self, system, k, t_new, self%point, status)
         if (status /= status_ok) return
      end do
   end subroutine try_step

   !> The last two stages share their time, so their difference probes the Jacobian. The method is stable while h times
   !> the fastest rate is below 6, but at tight tolerances a stiff mode spoils its accuracy long before that.
   pure subroutine judge_stiffness(self, h, apart)
      class(runge_kutta_t), intent(inout) :: self
      real(wp), intent(in) :: h, apart  !! `apart`: the distance between those stages.
      real(wp) :: fastest

      self%point(:) = self%slopes(:, end_stage) - self%slopes(:, end_stage - 1)
      fastest = abs(h)*self%norm(self%point)/max(apart, 1e-100_wp)
      self%held_back = fastest > 2
      if (self%held_back .or. fastest < 0.3_wp) return
      self%point(:) = self%slopes(:, end_stage) - self%slopes(:, 1)
      self%held_back = 15*self%norm(self%point) < fastest*self%norm(self%slopes(:, 1))
   end subroutine judge_stiffness

   pure subroutine place_stage(self, k, h, point)
      class(runge_kutta_t), intent(in) :: self
      integer, intent(in) :: k
      real(wp), intent(in) :: h
      real(wp), contiguous, intent(out) :: point(:)

      call combine(size(point), k - 1, self%slopes, couplings((k - 1)*(k - 2)/2 + 1:), h, point)
      point = point + self%y
   end subroutine place_stage

   recursive subroutine evaluate_stage(self, system, k, t_new, point, status)
      class(runge_kutta_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(in) :: k
      real(wp), intent(in) :: t_new
      real(wp), contiguous, intent(in) :: point(:)
      integer, intent(out) :: status

      status = status_not_finite
      if (.not. all_finite(point)) return
      call self%evaluate(system, merge(t_new, self%t + nodes(k)*(t_new - self%t), nodes(k) == 1), point, &
                         self%slopes(:, k), status)
   end subroutine evaluate_stage

   !> The estimates of orders 5 and 3, blended so that the result falls like the error of order 8.
   real(wp) function local_error(self, h) result(error)
      class(runge_kutta_t), intent(inout) :: self
      real(wp), intent(in) :: h
      real(wp) :: fifth, third

      call combine(size(self%y), end_stage - 1, self%slopes, fifth_order_error, h, self%point)
      fifth = self%norm(self%point)
      call combine(size(self%y), end_stage - 1, self%slopes, third_order_error, h, self%point)
      third = self%norm(self%point)
      error = 0
      if (fifth /= 0) error = fifth/sqrt(1 + (0.1_wp*third/fifth)**2)
      if (.not. (is_finite(fifth) .and. is_finite(third))) error = huge(error)
   end function local_error

   pure subroutine accept(self, t_new)
      class(runge_kutta_t), intent(inout) :: self
      real(wp), intent(in) :: t_new
      integer :: j

      self%h = t_new - self%t
      self%t = t_new
      self%t_reached = t_new
      self%y(:) = self%y_new
      if (self%dense .and. t_new >= self%dense_from) then
         self%degree = dense_degree
         self%z(:, 0) = self%y
         self%z(:, 1) = self%h*self%slopes(:, end_stage)
         ! Each power's weights are large and sum to zero; taking out the common slope spares the digits.
         do j = 1, stages
            if (j /= end_stage) self%slopes(:, j) = self%slopes(:, j) - self%slopes(:, end_stage)
         end do
         self%point(:) = self%slopes(:, end_stage)
         self%slopes(:, end_stage) = 0
         do j = 2, dense_degree
            call combine(size(self%y), stages, self%slopes, dense_weights((j - 2)*stages + 1:), self%h, self%z(:, j))
         end do
         self%slopes(:, 1) = self%point
      else
         self%slopes(:, 1) = self%slopes(:, end_stage)
      end if
   end subroutine accept

   !> total = h*matmul(slopes, weights), a few entries at a time so that the sums stay in registers.
   pure subroutine combine(n, count, slopes, weights, h, total)
      integer, intent(in) :: n, count
      real(wp), intent(in) :: slopes(n, count), weights(count), h
      real(wp), intent(out) :: total(n)
      real(wp), dimension(2) :: pair, second, third, fourth
      integer :: i, k

      do i = 1, n - 7, 8
         pair = 0
         second = 0
         third = 0
         fourth = 0
         do k = 1, count
            if (weights(k) == 0) cycle
            pair = pair + weights(k)*slopes(i:i + 1, k)
            second = second + weights(k)*slopes(i + 2:i + 3, k)
            third = third + weights(k)*slopes(i + 4:i + 5, k)
            fourth = fourth + weights(k)*slopes(i + 6:i + 7, k)
         end do
         total(i:i + 1) = h*pair
         total(i + 2:i + 3) = h*second
         total(i + 4:i + 5) = h*third
         total(i + 6:i + 7) = h*fourth
      end do
      do i = n - mod(n, 8) + 1, n - 1, 2
         pair = 0
         do k = 1, count
            pair = pair + weights(k)*slopes(i:i + 1, k)
         end do
         total(i:i + 1) = h*pair
      end do
      if (mod(n, 2) == 1) total(n) = h*dot_product(weights, slopes(n, :))
   end subroutine combine
end module dynowrap_runge_kutta
