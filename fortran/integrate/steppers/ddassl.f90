!> DDASSL: variable-order, fixed-leading-coefficient BDF for F(t, y, y') = 0 of index 1 (Petzold 1982).
!>
!> The history is kept as scaled divided differences: column j is psi(1) ... psi(j) times the divided difference of y
!> over the last j + 1 points, where psi(i) is the distance from the newest point back to the i-th before it.
module dynowrap_ddassl
   use dynowrap_consistency, only: solve_first_block
   use dynowrap_implicit_system, only: implicit_system_t
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_multistep, only: multistep_t, can_retry
   use dynowrap_nordsieck, only: harmonic, max_bdf_order
   use dynowrap_status, only: must_unwind, status_ok, status_bad_argument, status_inconsistent, &
                              status_integration_failed, status_too_large
   use dynowrap_store, only: store_t
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private

   integer, parameter :: depth = max_bdf_order + 1
   real(wp), parameter :: iteration_tolerance = 0.2_wp

   type, extends(multistep_t), public :: ddassl_t
      integer :: max_order = max_bdf_order
      integer :: order = 1                       !! Of the next step; to be read only, as is
      real(wp) :: wanted = 0                     !! its size.
      integer, private :: age = 0                !! Steps since the history began.
      real(wp), private :: t_leap = 0            !! Of the last leap; NaN if there was none.
      integer, private :: steady_steps = 0       !! Taken at this order and step size.
      logical, private :: starting = .true.      !! The order rises and the step doubles at every step.
      real(wp), private :: psi(depth) = 1
      real(wp), private :: new_psi(depth) = 1, beta(0:depth) = 1  !! Of the step being tried; beta rescales the columns.
      real(wp), allocatable, private :: differences(:, :)
   contains
      procedure :: reserve
      procedure :: begin
      procedure :: take_step
      procedure, non_overridable :: carry, carry_history
   end type ddassl_t
contains
   subroutine reserve(self, system, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      integer, intent(out) :: status

      status = status_bad_argument
      if (self%max_order < 1) return
      if (allocated(self%differences)) deallocate (self%differences)
      allocate (self%differences(system%n, depth), stat=status)
      if (status /= 0) status = status_too_large
      if (status == status_ok) call self%reserve_corrector(system%n, status)
   end subroutine reserve

   recursive subroutine begin(self, system, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status

      call self%restart_corrector()
      self%t_leap = not_a_number
      call begin_history(self, system, status)
   end subroutine begin

   recursive subroutine begin_history(self, system, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status

      self%age = 0
      select type (system)
      class is (implicit_system_t)
         call system%make_consistent(self%t, self%y, self%atol, status)
         self%initial_slope = system%slope
      class default
         if (system%algebraic > 0) then
            call make_consistent(self, system, status)
            self%initial_slope = merge(self%v%f, 0.0_wp, system%differential)
         else
            call self%evaluate(system, self%t, self%y, self%initial_slope, status)
         end if
      end select
      call self%update_weights()
   end subroutine begin_history

   !> Within a sweep plain Newton steps usually suffice; otherwise the first block gets the careful search.
   recursive subroutine make_consistent(self, system, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status
      real(wp) :: guess(size(self%y))

      if (self%resumed) then
         guess = self%y
         call settle_algebraic(self, system, status)
         if (status == status_ok .or. must_unwind(status)) return
         self%y = guess
      end if
      call solve_first_block(system, self%t, self%y, self%atol, status)
      if (status /= status_ok) return
      call self%update_weights()
      self%jacobian_age = -1
      call settle_algebraic(self, system, status)
      if (status /= status_ok .and. .not. must_unwind(status)) status = status_inconsistent
   end subroutine make_consistent

   !> Newton steps on the algebraic entries of all blocks. Leaves the right-hand side in `v%f`.
   recursive subroutine settle_algebraic(self, system, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status
      real(wp) :: change, previous
      integer :: k

      previous = huge(previous)
      do k = 1, 12
         call self%evaluate(system, self%t, self%y, self%v%f, status)
         if (status == status_ok .and. self%jacobian_age < 0) then
            call self%renew_jacobian(system, self%t, self%y, 0*self%y, status)
         end if
         if (status == status_ok .and. (k == 1 .or. self%jacobian_age == 0)) call system%factorise(0.0_wp, status)
         if (status /= status_ok) return
         self%jacobian_age = self%jacobian_age + 1
         self%v%update(:) = merge(0.0_wp, self%v%f, system%differential)
         call system%solve(self%v%update)
         where (.not. system%differential) self%y = self%y + self%v%update
         call self%update_weights()
         change = self%norm(self%v%update)
         if (change <= 1e-3_wp .or. (change <= iteration_tolerance .and. change > previous/2)) return
         if (.not. is_finite(change) .or. (change > previous .and. k > 2)) exit
         if (change > previous/20) self%jacobian_age = -1
         previous = change
      end do
      status = status_inconsistent
   end subroutine settle_algebraic

   recursive subroutine take_step(self, system, t_stop, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      integer, intent(out) :: status
      real(wp) :: t_new, h, terms(-2:0), error
      integer :: attempt, failures

      if (self%age == 0) call choose_first_step(self, t_stop)
      failures = 0
      do attempt = 1, self%attempts
         t_new = self%fit_step(self%wanted, t_stop)
         h = t_new - self%t
         status = status_ok
         if (self%age == 0) call invent_history(self, system, h, status)
         if (status == status_ok) then
            call predict(self, h)
            call self%correct(system, t_new, h/harmonic(self%order), iteration_tolerance, status)
         end if
         if (status == status_ok) then
            call estimate(self, h, error, terms)
            if (error <= 1) then
               call plan_next_step(self, h, terms, attempt > 1)
               call accept(self, t_new)
               return
            end if
            failures = failures + 1
            call retreat(self, h, terms, failures)
            status = status_integration_failed
         else
            self%wanted = abs(h)/4
         end if
         self%starting = self%age == 0
         self%steady_steps = 0
         self%counters%rejected = self%counters%rejected + 1
         if (.not. can_retry(status) .or. self%is_shortest(h)) exit
      end do
      if (status /= status_integration_failed .or. all(system%differential)) return
      call leap(self, system, t_new, status)
   end subroutine take_step

   !> No step is short enough for a jump in an algebraic equation, so begin anew just past it. A fold or a pole is
   !> not leapt: there the solution was moving too fast for the shortest step, or had already run off its branch.
   recursive subroutine leap(self, system, t_new, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_new
      integer, intent(out) :: status
      real(wp), parameter :: still = 1e-2_wp  !! A move by this fraction of the tolerance is none.
      real(wp) :: y(size(self%y)), t, last_move

      status = status_integration_failed
      t = self%t
      y = self%y
      if (abs(t - self%t_leap) < 1e4_wp*self%shortest_step()) return
      last_move = 0
      if (self%age > 0) last_move = self%norm(self%differences(:, 1))
      if (last_move*abs((t_new - t)/self%psi(1)) > still) return
      self%t_leap = t
      call begin_history(self, system, status)
      if (status == status_ok .and. last_move > still .and. self%norm(self%y - y) > 3) status = status_inconsistent
      if (status == status_ok) then
         self%y = self%y + (t_new - t)*merge(self%initial_slope, 0.0_wp, system%differential)
         self%t = t_new
         call begin_history(self, system, status)
      end if
      if (status /= status_ok) then
         self%t = t
         self%y = y
         if (.not. must_unwind(status)) status = status_integration_failed
         return
      end if
      self%jacobian_age = -1
      self%h = t_new - t
      self%degree = 1
      self%z(:, 0) = self%y
      self%z(:, 1) = self%y - y
   end subroutine leap

   !> A first-order step that changes y by about the square root of the tolerance, in relative terms.
   pure subroutine choose_first_step(self, t_stop)
      class(ddassl_t), intent(inout) :: self
      real(wp), intent(in) :: t_stop
      real(wp) :: speed

      self%order = 1
      self%degree = 1
      self%steady_steps = 0
      self%starting = .true.
      self%wanted = self%first_step
      if (self%wanted > 0) return
      self%wanted = 1e-3_wp*abs(t_stop - self%t)
      if (.not. is_finite(t_stop)) self%wanted = 1e-3_wp*max(1.0_wp, abs(self%t))
      speed = self%norm(self%initial_slope)
      if (speed > 0) self%wanted = min(self%wanted, 0.5_wp*sqrt(max(1.0_wp, self%norm(self%y)))/speed)
   end subroutine choose_first_step

   !> A point one step back, on the tangent. No equation gives the algebraic slopes, so a short Euler step finds them.
   recursive subroutine invent_history(self, system, h, status)
      class(ddassl_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: h
      integer, intent(out) :: status
      real(wp) :: short

      status = status_ok
      short = (self%t + h/4) - self%t
      if ((system%algebraic > 0 .or. system%fully_implicit) .and. short /= 0) then
         self%v%predicted_slope(:) = self%initial_slope
         self%v%predicted(:) = self%y + short*self%initial_slope
         call self%correct(system, self%t + short, short, iteration_tolerance/10, status)
         if (status /= status_ok) return
         where (.not. system%differential) self%initial_slope = self%v%slope
      end if
      self%psi = h
      self%differences(:, 1) = h*self%initial_slope
      self%differences(:, 2:) = 0
   end subroutine invent_history

   !> The value and the slope, one step on, of the polynomial through the last order + 1 points.
   pure subroutine predict(self, h)
      class(ddassl_t), intent(inout) :: self
      real(wp), intent(in) :: h
      real(wp) :: slope_factor
      integer :: j

      self%new_psi(1) = h
      self%new_psi(2:) = self%psi(:depth - 1) + h
      do j = 1, self%order + 1
         self%beta(j) = self%beta(j - 1)*self%new_psi(j)/self%psi(j)
      end do
      self%v%predicted(:) = self%y
      self%v%predicted_slope(:) = 0
      slope_factor = 0
      do j = 1, self%order
         slope_factor = slope_factor + 1/self%new_psi(j)
         self%v%predicted(:) = self%v%predicted + self%beta(j)*self%differences(:, j)
         self%v%predicted_slope(:) = self%v%predicted_slope + (slope_factor*self%beta(j))*self%differences(:, j)
      end do
   end subroutine predict

   !> The local error, and in terms(i) the norm of h**m y^(m) with m = order + i + 1, which limits that order.
   pure subroutine estimate(self, h, error, terms)
      class(ddassl_t), intent(inout) :: self
      real(wp), intent(in) :: h
      real(wp), intent(out) :: error, terms(-2:0)
      real(wp) :: alpha(depth), to_derivative(depth), size_of_correction
      integer :: j, k

      k = self%order
      alpha(:k + 1) = h/self%new_psi(:k + 1)
      to_derivative(1) = 1
      do j = 2, k + 1
         to_derivative(j) = to_derivative(j - 1)*j*alpha(j)
      end do
      size_of_correction = self%norm(self%v%correction)
      ! The larger of the interpolation error and the truncation error.
      error = max(alpha(k + 1), abs(sum(alpha(:k + 1)) - harmonic(k)))*size_of_correction
      terms = 0
      terms(0) = to_derivative(k + 1)*size_of_correction
      self%v%update(:) = self%v%correction
      do j = k, max(k - 1, 2), -1
         self%v%update(:) = self%v%update + self%beta(j)*self%differences(:, j)
         terms(j - k - 1) = to_derivative(j)*self%norm(self%v%update)
      end do
   end subroutine estimate

   !> Terms that do not fall with the order show that it is too high, or unstable.
   pure logical function should_lower(order, terms)
      integer, intent(in) :: order
      real(wp), intent(in) :: terms(-2:0)

      should_lower = order > 1 .and. max(terms(-2), terms(-1)) <= merge(0.5_wp, 1.0_wp, order == 2)*terms(0)
   end function should_lower

   pure real(wp) function allowed_growth(term, order)
      real(wp), intent(in) :: term
      integer, intent(in) :: order

      allowed_growth = (4*term/(order + 1) + 1e-10_wp)**(-1.0_wp/(order + 1))
   end function allowed_growth

   !> Sets `order` and `wanted` for the next step; `degree` keeps the order of this one.
   pure subroutine plan_next_step(self, h, terms, after_failure)
      class(ddassl_t), intent(inout) :: self
      real(wp), intent(in) :: h, terms(-2:0)
      logical, intent(in) :: after_failure
      real(wp) :: term, above, growth
      integer :: k, top

      k = self%order
      top = min(self%max_order, max_bdf_order)
      if (k /= self%degree .or. abs(h/self%psi(1) - 1) > 0.25_wp) self%steady_steps = 0
      self%steady_steps = self%steady_steps + 1
      self%degree = k
      term = terms(0)
      if (should_lower(k, terms)) then
         self%order = k - 1
         term = terms(-1)
      else if (self%starting .and. k < top .and. self%age > 0) then
         self%order = k + 1
      else if (k < top .and. self%steady_steps >= k + 2) then
         self%v%update(:) = self%v%correction - self%beta(k + 1)*self%differences(:, k + 1)
         above = self%norm(self%v%update)
         if (k > 1 .and. terms(-1) <= min(term, above)) then
            self%order = k - 1
            term = terms(-1)
         else if (above < merge(0.5_wp, 1.0_wp, k == 1)*term) then
            self%order = k + 1
            term = above
         end if
      end if
      self%starting = self%starting .and. (self%order > k .or. self%age == 0)
      growth = allowed_growth(term, merge(k, self%order, self%starting))
      if (growth >= 1.5_wp .and. .not. after_failure) then
         growth = min(growth, merge(10.0_wp, 2.0_wp, self%starting))
      else
         growth = merge(1.0_wp, max(0.5_wp, min(0.9_wp, growth)), growth >= 1)
      end if
      self%wanted = abs(h)*growth
   end subroutine plan_next_step

   pure subroutine retreat(self, h, terms, failures)
      class(ddassl_t), intent(inout) :: self
      real(wp), intent(in) :: h, terms(-2:0)
      integer, intent(in) :: failures
      real(wp) :: term, least

      term = terms(0)
      if (should_lower(self%order, terms)) then
         self%order = self%order - 1
         term = terms(-1)
      end if
      if (failures > 2) self%order = 1
      self%wanted = abs(h)/4
      least = merge(0.01_wp, 0.25_wp, self%age == 0)
      if (failures == 1 .or. self%age == 0) then
         self%wanted = abs(h)*max(least, min(0.9_wp, 0.9_wp*allowed_growth(term, self%order)))
      end if
   end subroutine retreat

   !> Add the new point to the differences.
   pure subroutine accept(self, t_new)
      class(ddassl_t), intent(inout) :: self
      real(wp), intent(in) :: t_new
      integer :: j

      self%h = t_new - self%t
      self%t = t_new
      self%age = self%age + 1
      self%psi = self%new_psi
      self%y(:) = self%v%corrected
      self%differences(:, self%degree + 1) = self%v%correction
      do j = self%degree, 1, -1
         self%differences(:, j) = self%beta(j)*self%differences(:, j) + self%differences(:, j + 1)
      end do
      if (self%dense) call expand(self)
   end subroutine accept

   !> The polynomial through the last points, for dense output.
   pure subroutine expand(self)
      class(ddassl_t), intent(inout) :: self
      real(wp) :: basis(0:depth)
      integer :: i, j

      self%z(:, 0) = self%y
      self%z(:, 1) = self%differences(:, 1)
      basis = 0
      basis(1) = 1
      do j = 2, self%degree
         basis(1:j) = (self%h*basis(0:j - 1) + self%psi(j - 1)*basis(1:j))/self%psi(j)
         self%z(:, j) = 0
         do i = 1, j
            self%z(:, i) = self%z(:, i) + basis(i)*self%differences(:, j)
         end do
      end do
   end subroutine expand

   !> Save or load the scalars that the next step needs, where no equation is marked algebraic.
   subroutine carry(self, store)
      class(ddassl_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call self%carry_corrector(store)
      call store%carry(self%order)
      call store%carry(self%steady_steps)
      call store%carry(self%starting)
      call store%carry(self%wanted)
      call store%carry(self%psi)
      self%age = self%steps_since_start  ! Only a leap sets the two apart.
   end subroutine carry

   !> Likewise its `max_order` + 3 vectors, after `carry`.
   subroutine carry_history(self, store)
      class(ddassl_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      if (self%age == 0) self%differences = 0
      call store%carry(self%y)
      call store%carry(self%initial_slope)
      call store%carry(self%differences(:, :self%max_order + 1))
      if (.not. store%saving) call expand(self)
   end subroutine carry_history
end module dynowrap_ddassl
