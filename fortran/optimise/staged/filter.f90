!> Which trial points a line search may take (section 2.3 of the paper named in `constants.f90`).
!>
!> A point must lower the infeasibility theta or the merit phi, against the iterate and against each pair in the filter.
!> Without those pairs, the iterates could trade one for the other in a cycle.
module dynowrap_filter
   use dynowrap_kinds, only: wp
   use dynowrap_staged_constants, only: eta_phi, filter_capacity, gamma_phi, gamma_theta, least_theta_max, phi_noise, &
      s_phi, s_theta, theta_min, theta_noise
   implicit none (type, external)
   private

   !> Assign `filter_t()` to empty it, whenever the meaning of phi or theta changes.
   type, public :: filter_t
      real(wp) :: theta = 0, phi = 0, slope = 0  !! At the iterate; the slope is phi's, along the direction.
      real(wp) :: blur = 0  !! The relative rounding of the states, where an offset makes it count.
      real(wp), private :: theta_max = 0, thetas(filter_capacity) = 0, phis(filter_capacity) = 0
      integer, private :: added = 0
   contains
      procedure, non_overridable :: start_search, judge
   end type filter_t
contains
   pure subroutine start_search(self, theta, phi, slope)
      class(filter_t), intent(inout) :: self
      real(wp), intent(in) :: theta, phi, slope

      self%theta = theta
      self%phi = phi
      self%slope = slope
      if (self%theta_max == 0) self%theta_max = max(least_theta_max, 2*theta)
   end subroutine start_search

   !> Judge the trial point of step length alpha. If it passes other than by Armijo's condition, the iterate is added.
   pure subroutine judge(self, alpha, theta, phi, acceptable)
      class(filter_t), intent(inout) :: self
      real(wp), intent(in) :: alpha, theta, phi
      logical, intent(out) :: acceptable
      real(wp) :: noise, least_phi
      logical :: switches
      integer :: n

      noise = (phi_noise + self%blur)*(1 + abs(self%phi))
      least_phi = phi - noise
      ! Near the end, rounding hides any progress.
      acceptable = abs(self%slope) <= noise .and. least_phi <= self%phi .and. theta <= theta_noise + self%blur
      if (acceptable .or. .not. (theta <= self%theta_max .and. phi <= huge(phi))) return
      n = min(self%added, filter_capacity)
      if (any(theta >= self%thetas(:n) .and. least_phi >= self%phis(:n))) return
      ! The switching condition: if the step promises much for phi, ever smaller gains in theta must not pass for
      ! progress, or the iterates could converge to a point that is only feasible.
      switches = self%slope < 0
      if (switches) switches = alpha*(-self%slope)**s_phi > self%theta**s_theta
      acceptable = switches .and. least_phi <= self%phi + eta_phi*alpha*self%slope
      if (acceptable .or. (switches .and. self%theta <= theta_min)) return
      acceptable = theta < (1 - alpha*gamma_theta)*self%theta .or. least_phi <= self%phi - gamma_phi*self%theta
      if (.not. acceptable) return
      self%thetas(modulo(self%added, filter_capacity) + 1) = (1 - alpha*gamma_theta)*self%theta
      self%phis(modulo(self%added, filter_capacity) + 1) = self%phi - gamma_phi*self%theta
      self%added = self%added + 1
   end subroutine judge
end module dynowrap_filter
