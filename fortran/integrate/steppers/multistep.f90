!> The corrector iteration that VODE and DDASSL share, and its policy for keeping the Jacobian.
module dynowrap_multistep
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_status, only: status_ok, status_integration_failed, status_not_finite, status_singular, status_too_large
   use dynowrap_stepper, only: stepper_t
   use dynowrap_store, only: store_t
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private
   public :: can_retry

   integer, parameter :: steps_per_jacobian = 50, steps_per_rate = 20
   integer, parameter :: cheap_block = 12  !! Up to this order, new factors cost less than a slower iteration.
   !> The relative change of gamma that old factors may serve: VODE's published limit, and one for cheap factors.
   real(wp), parameter :: tolerated_drift = 0.3_wp, cheap_drift = 0.01_wp

   type :: vectors_t
      real(wp), allocatable :: predicted(:), predicted_slope(:)  !! Input to `correct`.
      real(wp), allocatable :: correction(:), corrected(:)       !! Its output.
      real(wp), allocatable :: slope(:), f(:), update(:)
   end type vectors_t

   type, abstract, extends(stepper_t), public :: multistep_t
      type(vectors_t) :: v
      logical :: newton = .true.           !! Otherwise functional iteration.
      logical :: adams = .false.           !! The family in use; otherwise BDF.
      integer :: jacobian_age = -1         !! In calls of `correct`; negative if none is kept.
      integer :: rate_age = 0
      real(wp) :: jacobian_gamma = 0       !! gamma when the Jacobian was evaluated.
      real(wp) :: factored_gamma = 0       !! gamma in the factors; 0 if there are none.
      real(wp) :: rate = 1                 !! Of convergence, remembered between steps.
      real(wp) :: lipschitz = 0            !! As the last functional iteration measured it; 0 if it did not.
      logical :: nonnegative = .false.     !! Whether to keep the solution so.
      logical :: diverged = .false.        !! Whether the last `correct` failed.
      logical :: near_edge = .false.       !! NaN was met, so accepted points are checked.
   contains
      procedure, non_overridable :: reserve_corrector, restart_corrector, correct, renew_jacobian, carry_corrector
   end type multistep_t
contains
   !> Whether a shorter step may cure this failure.
   pure logical function can_retry(status)
      integer, intent(in) :: status

      can_retry = status == status_not_finite .or. status == status_integration_failed
   end function can_retry

   subroutine reserve_corrector(self, n, status)
      class(multistep_t), intent(inout) :: self
      integer, intent(in) :: n
      integer, intent(out) :: status

      self%v = vectors_t()
      allocate (self%v%predicted(n), self%v%predicted_slope(n), self%v%correction(n), self%v%corrected(n), &
                self%v%slope(n), self%v%f(n), self%v%update(n), stat=status)
      if (status /= 0) status = status_too_large
      self%jacobian_age = -1
   end subroutine reserve_corrector

   pure subroutine restart_corrector(self)
      class(multistep_t), intent(inout) :: self

      if (.not. self%resumed) self%jacobian_age = -1
      self%factored_gamma = 0
      self%rate = 1
      self%rate_age = 0
      self%near_edge = .false.
   end subroutine restart_corrector

   !> Save or load the scalars that the next step needs, of this type and its parent.
   subroutine carry_corrector(self, store)
      class(multistep_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call self%carry_position(store)
      call store%carry(self%jacobian_age)
      call store%carry(self%rate_age)
      call store%carry(self%jacobian_gamma)
      call store%carry(self%factored_gamma)
      call store%carry(self%rate)
      call store%carry(self%near_edge)
   end subroutine carry_corrector

   !> Solve the equations at t for y = predicted + correction and y' = predicted_slope + correction/gamma.
   recursive subroutine correct(self, system, t, gamma, tolerance, status)
      class(multistep_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t, gamma, tolerance  !! The iteration's error may have a norm of `tolerance`.
      integer, intent(out) :: status               !! `status_integration_failed` if it does not converge.

      if (self%jacobian_age >= 0) self%jacobian_age = self%jacobian_age + 1
      ! A Jacobian from a fast transient can damp every update, which then looks like convergence.
      if (self%jacobian_age > steps_per_jacobian .or. abs(gamma) > 100*abs(self%jacobian_gamma)) self%jacobian_age = -1
      self%rate_age = self%rate_age + 1
      if (self%rate_age >= steps_per_rate .or. .not. self%newton) self%rate = 1
      call iterate(self, system, t, gamma, tolerance, status)
      if (can_retry(status) .and. self%newton .and. self%jacobian_age > 0) then
         self%jacobian_age = -1
         call iterate(self, system, t, gamma, tolerance, status)
      end if
      if (status == status_ok .and. self%nonnegative) call clip(self, tolerance, status)
      if (status == status_ok) call check_domain(self, system, t, gamma, status)
      if (status == status_not_finite) self%near_edge = .true.
      self%diverged = status /= status_ok
      if (self%diverged) self%counters%divergences = self%counters%divergences + 1
   end subroutine correct

   !> Negative entries as small as the iteration's error are set to zero. Larger ones call for a shorter step.
   pure subroutine clip(self, tolerance, status)
      class(multistep_t), intent(inout) :: self
      real(wp), intent(in) :: tolerance
      integer, intent(out) :: status

      self%v%update(:) = min(self%v%corrected, 0.0_wp)
      status = merge(status_ok, status_integration_failed, self%norm(self%v%update) <= tolerance)
      self%v%correction(:) = self%v%correction - self%v%update
      self%v%corrected(:) = self%v%corrected - self%v%update
   end subroutine clip

   recursive subroutine iterate(self, system, t, gamma, tolerance, status)
      class(multistep_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t, gamma, tolerance
      integer, intent(out) :: status
      real(wp) :: change, previous
      integer :: k, lag

      ! Coupling that the Newton matrix leaves out reaches the other blocks one iteration late.
      lag = merge(1, 0, system%n > system%block .and. self%newton)
      self%v%correction(:) = 0
      self%v%corrected(:) = self%v%predicted
      self%v%slope(:) = self%v%predicted_slope
      self%lipschitz = 0
      previous = 0
      do k = 1, 3 + 2*lag
         call evaluate_residual(self, system, t, gamma, status)
         if (status == status_ok .and. self%newton .and. k == 1) call update_matrix(self, system, t, gamma, status)
         if (status /= status_ok) return
         call apply_update(self, system, gamma, change)
         self%counters%iterations = self%counters%iterations + 1
         if (.not. change <= huge(change)) exit
         if (k > 1) then
            self%rate = max(0.3_wp*self%rate, change/previous)
            self%rate_age = 0
            if (.not. self%newton) self%lipschitz = change/(previous*abs(gamma))
         end if
         if (change*min(1.0_wp, self%rate) <= tolerance) return
         if (k > 1 + lag .and. change > 2*previous) exit
         previous = change
      end do
      status = status_integration_failed
   end subroutine iterate

   recursive subroutine evaluate_residual(self, system, t, gamma, status)
      class(multistep_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t, gamma
      integer, intent(out) :: status

      status = status_not_finite
      if (.not. all_finite(self%v%corrected)) return
      self%counters%evaluations = self%counters%evaluations + 1
      call system%newton_residual(t, self%v%corrected, self%v%slope, gamma, self%v%f, self%v%update, status)
      if (status == status_ok .and. .not. all_finite(self%v%update)) status = status_not_finite
   end subroutine evaluate_residual

   subroutine apply_update(self, system, gamma, change)
      class(multistep_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: gamma
      real(wp), intent(out) :: change
      real(wp) :: per_gamma
      integer :: i

      if (self%newton) then
         call system%solve(self%v%update)
         ! Factors made for another gamma get stiff components wrong by the ratio and others right: meet half way.
         ! Not for Adams, whose high orders are unstable under a relative error that no shorter step reduces.
         if (gamma /= self%factored_gamma .and. system%algebraic == 0 .and. .not. self%adams) then
            associate (blocks => self%v%update(:system%block*system%copies))
               blocks = blocks*(2/(1 + gamma/self%factored_gamma))
            end associate
         end if
      end if
      per_gamma = 1/gamma
      do i = 1, system%n
         self%v%correction(i) = self%v%correction(i) + self%v%update(i)
         self%v%corrected(i) = self%v%predicted(i) + self%v%correction(i)
         self%v%slope(i) = self%v%predicted_slope(i) + self%v%correction(i)*per_gamma
      end do
      change = self%norm(self%v%update)
   end subroutine apply_update

   recursive subroutine update_matrix(self, system, t, gamma, status)
      class(multistep_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t, gamma
      integer, intent(out) :: status

      status = status_ok
      if (.not. (system%keeps_jacobian .or. factors_suit(self, gamma, tolerated_drift))) self%jacobian_age = -1
      if (self%jacobian_age < 0) then
         self%jacobian_gamma = gamma
         call self%renew_jacobian(system, t, self%v%corrected, gamma*self%v%slope, status)
         if (status /= status_ok) return
      end if
      if (self%factored_gamma /= 0) then
         associate (cheap => system%block <= cheap_block .and. system%keeps_jacobian)
            if (factors_suit(self, gamma, merge(cheap_drift, tolerated_drift, cheap))) return
         end associate
         self%rate = min(1.0_wp, self%rate*max(1.0_wp, gamma/self%factored_gamma))
      end if
      if (system%block > cheap_block) self%rate = 1
      self%counters%factorisations = self%counters%factorisations + 1
      call system%factorise(gamma, status)
      self%factored_gamma = merge(gamma, 0.0_wp, status == status_ok)
      if (status == status_singular .or. status == status_not_finite) status = status_integration_failed
   end subroutine update_matrix

   pure logical function factors_suit(self, gamma, drift)
      class(multistep_t), intent(in) :: self
      real(wp), intent(in) :: gamma, drift

      factors_suit = self%factored_gamma /= 0
      if (factors_suit) factors_suit = abs(gamma/self%factored_gamma - 1) <= drift
   end function factors_suit

   !> Linearise at (t, y), where the right-hand side is `v%f` and a step moves y by about `change`.
   recursive subroutine renew_jacobian(self, system, t, y, change, status)
      class(multistep_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), change(:)
      integer, intent(out) :: status

      self%counters%jacobians = self%counters%jacobians + 1
      call system%linearise(t, y, self%v%f, self%difference_steps(y, change), status)
      self%jacobian_age = merge(0, -1, status == status_ok)
      self%factored_gamma = 0
      self%rate = 1
   end subroutine renew_jacobian

   !> The last iterate was never evaluated. If it lay outside the model's domain, no later step could succeed.
   recursive subroutine check_domain(self, system, t, gamma, status)
      class(multistep_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t, gamma
      integer, intent(out) :: status

      status = status_ok
      if (self%near_edge .or. any(self%v%corrected(:system%block) < 0 .and. self%y(:system%block) >= 0)) then
         call evaluate_residual(self, system, t, gamma, status)
      end if
   end subroutine check_domain
end module dynowrap_multistep
