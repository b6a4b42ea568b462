!> The index of a description, by the flow: its cost, or the sum of its squared residuals.
module dynowrap_controlled_index
   use dynowrap_description, only: constraint_at, constraint_periodic
   use dynowrap_dynamic_problem, only: mark_t
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t, integrator_automatic, interpolation_none
   use dynowrap_jets, only: add_squares
   use dynowrap_kinds, only: wp
   use dynowrap_response_index, only: response_index_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   integer, parameter :: at_start = 1, at_end = 2  !! Marks. That of constraint k is `at_end + k`.
   !> A Hessian only steers, and a callback's differences are noisy, so neither is integrated more tightly than this.
   real(wp), parameter :: rtol_of_hessian = 1e-7_wp, rtol_of_differences = 1e-9_wp
   real(wp), parameter :: sensitivity_slack = 100  !! Times rtol: what differences and Hessians may be off by.
   integer, parameter :: fewest_steps = 10         !! A response at rest would be crossed in one step.

   type, extends(response_index_t), public :: controlled_index_t
      real(wp) :: rtol = 1e-10_wp
      real(wp) :: max_step = huge(1.0_wp), audit = huge(1.0_wp)
      integer :: interpolation = interpolation_none
      type(forward_t) :: flow
      real(wp), allocatable :: residuals(:)  !! Of the last integration, row by row.
   contains
      procedure :: integrate
   end type controlled_index_t
contains
   recursive subroutine integrate(self, total, status)
      class(controlled_index_t), target, intent(inout) :: self
      real(wp), intent(out) :: total(:)
      integer, intent(out) :: status
      type(flow_counters_t) :: counters
      real(wp) :: integrals(0:self%problem%n_constraints), final(1, size(total))
      integer :: k

      total = 0
      associate (it => self%problem%description)
         self%problem%marks = [mark_t(1, 0), mark_t(0, it%grid%tf), &
                               (mark_t(0, merge(it%constraints(k)%time, it%grid%tf, &
                                                it%constraints(k)%kind == constraint_at)), k=1, size(it%constraints))]
         self%residuals = spread(0.0_wp, 1, it%n_rows)
         call self%flow%run(self%problem, self%plan, settings_for(self, size(total)), counters, self%monitor, &
                            integrals, status)
         do k = 1, size(it%constraints)
            if (status == status_ok) call add_residuals(self, k, total, status)
         end do
         if (status == status_ok .and. it%running_cost /= 0) total = [self%flow%integrals, self%flow%d_integrals]
         if (status /= status_ok .or. it%final_cost == 0) return
         call self%problem%push_at_mark(it%final_cost, self%plan, self%flow%samples, at_end, final, status)
         if (status == status_ok) total = total + it%cost_sign*final(1, :)
      end associate
   end subroutine integrate

   type(flow_settings_t) function settings_for(self, width) result(settings)
      class(controlled_index_t), intent(inout) :: self
      integer, intent(in) :: width
      integer :: j

      settings = flow_settings_t(rtol=self%rtol, max_step=min(self%max_step, sum(self%plan%lengths)/fewest_steps), &
                                 audit=self%audit, following=.true., &
                                 interpolation=self%interpolation, integrator=integrator_automatic)
      if (width == 1) return
      associate (tolerances => self%flow%tolerances, m => self%plan%unknowns)
         tolerances%typical = self%typical
         if (.not. self%exact) settings%rtol = max(settings%rtol, rtol_of_differences)
         if (width > 1 + m) then
            settings%rtol = max(settings%rtol, rtol_of_hessian)
            ! No step is short enough to resolve the noise in a callback's second derivatives.
            if (self%exact) tolerances%typical = [self%typical, (self%typical(:j)*self%typical(j), j=1, m)]
         end if
         tolerances%sensitivity_rtol = settings%rtol*merge(1.0_wp, sensitivity_slack, self%exact)
      end associate
   end function settings_for

   recursive subroutine add_residuals(self, k, total, status)
      class(controlled_index_t), intent(inout) :: self
      integer, intent(in) :: k
      real(wp), intent(inout) :: total(:)
      integer, intent(out) :: status
      real(wp), allocatable :: rows(:, :), first(:, :), last(:, :)

      associate (constraint => self%problem%description%constraints(k), samples => self%flow%samples)
         if (constraint%kind == constraint_periodic) then
            allocate (first(self%problem%n_states, size(total)), last(self%problem%n_states, size(total)))
            call self%problem%push_at_mark(0, self%plan, samples, at_start, first, status)
            if (status == status_ok) call self%problem%push_at_mark(0, self%plan, samples, at_end, last, status)
            if (status == status_ok) rows = last(constraint%states, :) - first(constraint%states, :)
         else
            allocate (rows(size(constraint%lower), size(total)))
            call self%problem%push_at_mark(constraint%function, self%plan, samples, at_end + k, rows, status)
         end if
         if (status /= status_ok) return
         rows(:, 1) = rows(:, 1) - constraint%lower
         self%residuals(constraint%rows_before + 1:constraint%rows_before + size(rows, 1)) = rows(:, 1)
      end associate
      call add_squares(self%plan%unknowns, rows, total)
   end subroutine add_residuals
end module dynowrap_controlled_index
