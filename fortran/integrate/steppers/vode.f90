!> VODE: variable-order, variable-coefficient Adams and BDF (Brown, Byrne and Hindmarsh 1989).
!>
!> It can also change between the two families as stiffness comes and goes.
module dynowrap_vode
   use dynowrap_kinds, only: wp
   use dynowrap_multistep, only: multistep_t, can_retry
   use dynowrap_nordsieck, only: formula_t, adams_formula, bdf_formula, max_adams_order, max_bdf_order, order_change, &
                                 rescale, shift
   use dynowrap_status, only: status_ok, status_bad_argument, status_integration_failed, status_too_large
   use dynowrap_stepper, only: max_degree
   use dynowrap_store, only: store_t
   use dynowrap_system, only: system_t, largest_block
   implicit none (type, external)
   private

   integer, parameter, public :: family_either = 0, family_adams = 1, family_bdf = 2
   integer, parameter, public :: iteration_usual = 0, iteration_functional = 1, iteration_newton = 2

   real(wp), parameter :: safety = 6, safety_above = 10  !! A step aims at the tolerance divided by these.
   real(wp), parameter :: least_growth = 1.5_wp, most_growth = 10, most_first_growth = 1e4_wp

   type, extends(multistep_t), public :: vode_t
      integer :: family = family_either
      integer :: iteration = iteration_usual  !! Usually functional for Adams and Newton for BDF.
      integer :: max_order = max_adams_order
      logical :: too_large_for_bdf = .false.  !! The system has turned stiff, but must go on by Adams.
      integer :: next_order = 1               !! To be read only, as is
      real(wp) :: wanted = 0                  !! the size of the next step.
      integer, private :: wait = 0, doubts = 0, patience = 0
      logical, private :: starting = .true.   !! The order rises at every step.
      logical, private :: resting = .false.   !! No step has yet changed the solution by its tolerance.
      real(wp), private :: past(max_degree + 1) = 0  !! t minus each earlier point.
      real(wp), private :: xi(max_degree + 1) = 1
      type(formula_t), private :: formula
      real(wp), allocatable, private :: trial(:, :), next_column(:)
   contains
      procedure :: reserve
      procedure :: begin
      procedure :: take_step
      procedure, non_overridable :: adopt_options, local_error, carry, carry_next_column
   end type vode_t
contains
   subroutine reserve(self, system, status)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      integer, intent(out) :: status

      status = status_bad_argument
      if (system%algebraic > 0 .or. system%fully_implicit .or. self%max_order < 1) return
      if (allocated(self%trial)) deallocate (self%trial)
      if (allocated(self%next_column)) deallocate (self%next_column)
      allocate (self%trial(system%n, 0:max_degree), self%next_column(system%n), stat=status)
      if (status /= 0) status = status_too_large
      if (status == status_ok) self%next_column = 0
      if (status == status_ok) call self%reserve_corrector(system%n, status)
   end subroutine reserve

   recursive subroutine begin(self, system, status)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status

      if (.not. self%resumed) then
         self%patience = 10
         call use_family(self, self%family /= family_bdf)
      end if
      call self%restart_corrector()
      call self%evaluate(system, self%t, self%y, self%initial_slope, status)
   end subroutine begin

   pure subroutine use_family(self, adams)
      class(vode_t), intent(inout) :: self
      logical, intent(in) :: adams

      self%adams = adams
      self%newton = self%iteration == iteration_newton .or. (self%iteration == iteration_usual .and. .not. adams)
      self%jacobian_age = -1
      self%doubts = 0
   end subroutine use_family

   !> Go on with the history after a change of `max_order`, `iteration`, the Jacobian, or between the fixed families.
   pure subroutine adopt_options(self)
      class(vode_t), intent(inout) :: self
      logical :: adams

      adams = self%family /= family_bdf
      if ((adams .neqv. self%adams) .or. max(self%degree, self%next_order) > self%max_order) then
         call change_order(self, min(self%degree, self%max_order, merge(max_adams_order, max_bdf_order, adams)))
         self%wait = self%degree + 1
      end if
      call use_family(self, adams)
   end subroutine adopt_options

   !> The estimate for the step just accepted.
   pure function local_error(self)
      class(vode_t), intent(in) :: self
      real(wp) :: local_error(size(self%y))

      local_error = self%formula%error*self%v%correction
   end function local_error

   !> Save or load the scalars that the next step of a fixed family needs. Its vectors are z and the next column.
   subroutine carry(self, store)
      class(vode_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call self%carry_corrector(store)
      call store%carry(self%adams)
      call store%carry(self%newton)
      call store%carry(self%next_order)
      call store%carry(self%wait)
      call store%carry(self%starting)
      call store%carry(self%resting)
      call store%carry(self%wanted)
      call store%carry(self%past)
      call store%carry(self%formula%raise)
   end subroutine carry

   !> A rise in order makes its column from the last correction; otherwise the estimate serves to weigh such a rise.
   subroutine carry_next_column(self, store)
      class(vode_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      if (self%next_order > self%degree) then
         call store%carry(self%v%correction)
      else
         call store%carry(self%next_column)
      end if
   end subroutine carry_next_column

   recursive subroutine take_step(self, system, t_stop, status)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      integer, intent(out) :: status
      real(wp) :: t_new, error
      integer :: attempt, failures

      if (self%steps_since_start == 0) then
         call set_out(self, system, t_stop, status)
         if (status /= status_ok) return
      else
         call change_order(self, self%next_order)
         if (self%family == family_either) call reconsider_family(self, system)
      end if
      failures = 0
      do attempt = 1, self%attempts
         t_new = self%fit_step(self%wanted, t_stop)
         call predict(self, t_new - self%t)
         call self%correct(system, t_new, (t_new - self%t)/self%formula%l(1), 0.1_wp/self%formula%error, status)
         if (status == status_ok) then
            error = self%formula%error*self%norm(self%v%correction)
            if (error <= 1) then
               call accept(self, t_new, error, attempt > 1)
               return
            end if
            failures = failures + 1
            call retreat(self, system, abs(t_new - self%t), error, failures, status)
            if (status == status_ok) status = status_integration_failed
         else
            self%wanted = abs(t_new - self%t)/4
            if (status == status_integration_failed) call note_divergence(self, system)
         end if
         self%counters%rejected = self%counters%rejected + 1
         if (.not. can_retry(status) .or. self%is_shortest(t_new - self%t)) return
      end do
   end subroutine take_step

   !> Order 1, with a step that the curvature allows.
   recursive subroutine set_out(self, system, t_stop, status)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      integer, intent(out) :: status
      real(wp) :: curvature

      status = status_ok
      self%wanted = self%first_step
      self%resting = .false.
      if (self%wanted <= 0) then
         call self%probe_curvature(system, t_stop, curvature, status)
         self%wanted = min(abs(t_stop - self%t), 1e3_wp*max(1.0_wp, abs(self%t))/epsilon(t_stop))/10
         if (curvature > 0) self%wanted = min(self%wanted, sqrt(0.5_wp/curvature))
         ! A system at rest may be driven later: do not leap over that.
         self%resting = self%wanted*(self%norm(self%initial_slope) + self%wanted*curvature) < 0.1_wp
         if (self%resting) self%wanted = self%wanted/100
      end if
      self%h = self%fit_step(self%wanted, t_stop) - self%t
      self%past = 0
      self%next_column = 0
      self%starting = .true.
      call use_first_order(self, self%initial_slope)
   end subroutine set_out

   pure subroutine use_first_order(self, slope)
      class(vode_t), intent(inout) :: self
      real(wp), intent(in) :: slope(:)

      self%degree = 1
      self%next_order = 1
      self%wait = 2
      self%z(:, 1) = self%h*slope
   end subroutine use_first_order

   !> The formula and the predicted array for a step of length h. `z` stays as it is, for a failure to return to.
   pure subroutine predict(self, h)
      class(vode_t), intent(inout) :: self
      real(wp), intent(in) :: h

      associate (q => self%degree, n => size(self%y))
         self%xi(1) = 1
         self%xi(2:q + 1) = 1 + self%past(:q)/h
         if (self%adams) then
            call adams_formula(q, self%xi, self%formula)
         else
            call bdf_formula(q, self%xi, self%formula)
         end if
         call rescale(n, q, self%z, h/self%h, self%trial)
         call shift(n, q, self%trial)
      end associate
      self%v%predicted(:) = self%trial(:, 0)
      self%v%predicted_slope(:) = self%trial(:, 1)*(1/h)
   end subroutine predict

   pure subroutine accept(self, t_new, error, after_failure)
      class(vode_t), intent(inout) :: self
      real(wp), intent(in) :: t_new, error
      logical, intent(in) :: after_failure
      real(wp) :: h, growth, ratio
      integer :: j

      h = t_new - self%t
      ratio = h/self%h
      do j = 0, self%degree
         self%z(:, j) = self%trial(:, j) + self%formula%l(j)*self%v%correction
      end do
      self%y(:) = self%z(:, 0)
      self%past(2:) = self%past(:max_degree) + h
      self%past(1) = h
      self%t = t_new
      self%h = h
      self%wait = self%wait - 1
      self%next_order = self%degree
      growth = 1
      if (after_failure) then
         self%wait = max(self%wait, 1)
         self%starting = self%starting .and. self%steps_since_start == 0
      else
         call choose_order(self, error, ratio, growth)
      end if
      if (self%resting) self%resting = self%norm(self%z(:, 1)) < 1
      if (self%resting) growth = min(growth, 2.0_wp)
      self%wanted = abs(h)*min(growth, merge(most_first_growth, most_growth, self%steps_since_start == 0))
      if (self%wait <= 1) self%next_column(:) = self%formula%next_column*self%v%correction
   end subroutine accept

   !> Take the order that allows the longest step, and keep the step unless it can grow by enough.
   pure subroutine choose_order(self, error, ratio, growth)
      class(vode_t), intent(inout) :: self
      real(wp), intent(in) :: error, ratio  !! `ratio`: of this step to the one before.
      real(wp), intent(out) :: growth
      real(wp) :: below, above
      integer :: q

      q = self%degree
      growth = 1
      if (self%wait > 0 .and. .not. self%starting .and. safety*error*least_growth**(q + 1) > 1) return
      growth = allowed_growth(safety*error, q)
      below = 0
      if (q > 1 .and. (self%wait <= 0 .or. self%starting)) then
         below = allowed_growth(safety*self%formula%error_below*self%norm(self%z(:, q)), q - 1)
      end if
      if (self%starting) self%starting = q < min(top_order(self), 5) .and. growth > below .and. growth >= 1
      if (self%starting) then
         if (self%steps_since_start == 0) return
         self%next_order = q + 1
         self%wait = 2
         return
      end if
      if (self%wait <= 0) then
         self%wait = 2
         above = 0
         if (q < top_order(self)) then
            self%v%update(:) = self%formula%next_column*self%v%correction - ratio**(q + 1)*self%next_column
            above = allowed_growth(safety_above*self%formula%error_above*self%norm(self%v%update), q + 1)
         end if
         if (max(below, above) > max(growth, 1.1_wp)) then
            self%next_order = merge(q - 1, q + 1, below >= above)
            self%wait = self%next_order + 1
            growth = max(below, above)
            return
         end if
      end if
      if (growth < least_growth) growth = merge(1.0_wp, growth, growth > 0.9_wp)
   end subroutine choose_order

   pure real(wp) function allowed_growth(error, order)
      real(wp), intent(in) :: error
      integer, intent(in) :: order

      allowed_growth = 1/(error**(1.0_wp/(order + 1)) + 1e-6_wp)
   end function allowed_growth

   pure integer function top_order(self)
      class(vode_t), intent(in) :: self

      top_order = min(self%max_order, merge(max_adams_order, max_bdf_order, self%adams))
   end function top_order

   !> Done only as the next step begins, since dense output needs the array of the last one. Up by one at most.
   pure subroutine change_order(self, order)
      class(vode_t), intent(inout) :: self
      integer, value :: order
      real(wp) :: d(2:max_degree)
      integer :: j

      if (order > self%degree) then
         call order_change(self%adams, order, self%past/self%h, d)
         self%z(:, order) = 0
         do j = 2, order
            self%z(:, j) = self%z(:, j) + (d(j)*self%formula%raise)*self%v%correction
         end do
         self%degree = order
      end if
      do while (order < self%degree)
         call order_change(self%adams, self%degree, self%past/self%h, d)
         do j = 2, self%degree - 1
            self%z(:, j) = self%z(:, j) - d(j)*self%z(:, self%degree)
         end do
         self%degree = self%degree - 1
      end do
      self%next_order = order
   end subroutine change_order

   !> After a failed error test. Repeated failures mean that the history is worthless, as past a discontinuity.
   recursive subroutine retreat(self, system, length, error, failures, status)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: length, error
      integer, intent(in) :: failures
      integer, intent(out) :: status

      status = status_ok
      self%wanted = length*max(0.1_wp, allowed_growth(safety*error, self%degree))
      if (failures == 2) self%wanted = min(self%wanted, length/5)
      if (failures < 3) return
      self%wanted = length/10
      if (self%degree > 1) then
         call change_order(self, self%degree - 1)
         self%wait = self%degree + 1
      else
         call self%evaluate(system, self%t, self%y, self%v%f, status)
         if (status == status_ok) call use_first_order(self, self%v%f)
      end if
   end subroutine retreat

   !> Stiff means that the fastest mode limits Adams's step although the solution itself is much slower.
   subroutine reconsider_family(self, system)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      real(wp) :: fastest

      if (self%adams) then
         if (self%lipschitz == 0) return
         fastest = self%lipschitz*abs(self%h)
         self%doubts = max(0, self%doubts + merge(1, -1, fastest > 0.2_wp .and. fastest > 8*own_rate(self)))
         if (self%doubts >= self%patience) call change_family(self, system)
      else if (mod(self%steps_since_start, 10) == 0 .and. self%jacobian_age >= 0) then
         ! The short steps that follow each restart say nothing of stiffness.
         if (self%resumed .and. self%steps_since_start < 50) return
         fastest = system%jacobian_size()*abs(self%h)
         self%doubts = merge(self%doubts + 10, 0, fastest < 0.1_wp .or. fastest < 2*own_rate(self))
         if (self%doubts < 2*self%patience) return
         self%patience = self%patience + self%patience/4
         call change_family(self, system)
      end if
   end subroutine reconsider_family

   pure subroutine note_divergence(self, system)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(in) :: system

      if (.not. self%adams .or. self%family /= family_either) return
      self%doubts = self%doubts + 2
      if (self%doubts >= self%patience) call change_family(self, system)
   end subroutine note_divergence

   !> h times the rate at which the solution's slope changes; 0 if the solution is at rest within the tolerance.
   pure real(wp) function own_rate(self)
      class(vode_t), intent(in) :: self
      real(wp) :: motion

      own_rate = 0
      motion = self%norm(self%z(:, 1))
      if (self%degree > 1 .and. motion > 10) own_rate = 2*self%norm(self%z(:, 2))/motion
   end function own_rate

   pure subroutine change_family(self, system)
      class(vode_t), intent(inout) :: self
      class(system_t), intent(in) :: system

      self%too_large_for_bdf = system%block > largest_block
      if (self%too_large_for_bdf) return
      call change_order(self, min(self%degree, max_bdf_order))
      call use_family(self, .not. self%adams)
      self%wait = self%degree + 1
   end subroutine change_family
end module dynowrap_vode
