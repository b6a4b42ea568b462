!> The equations G(t, y, y') = 0 of a DDASSL call, with their Newton matrix and the search for a first y'.
module dynowrap_ddassl_system
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_status, only: must_unwind, status_ok, status_inconsistent, status_not_finite, status_stopped
   use dynowrap_work_system, only: work_system_t
   implicit none (type, external)
   private

   integer, parameter :: most_probes = 12, most_newton_steps = 30, most_halvings = 30
   real(wp), parameter :: settled = 1e-3_wp  !! Of the tolerance: a Newton step that ends the search for y'.

   !> A binding supplies `residual`, which is RES, and `call_jacobian`. As `rhs` it offers the slope that it holds.
   type, abstract, extends(work_system_t), public :: ddassl_system_t
      real(wp), allocatable :: slope(:)      !! y' where G was last evaluated.
      real(wp), allocatable :: tolerance(:)  !! Of each entry of y.
      real(wp) :: gamma = 1                  !! 1/CJ
      integer :: jacobians = 0               !! Evaluated so far, in the search for y' too.
      logical :: refused = .false.           !! Whether RES last answered IRES = -1.
   contains
      procedure(residual_interface), deferred :: residual
      procedure(jacobian_interface), deferred :: call_jacobian
      procedure :: rhs, moved_values, newton_residual, linearise, factorise
      procedure, non_overridable :: find_slope
   end type ddassl_system_t

   abstract interface
      recursive subroutine residual_interface(self, t, y, slope, delta, ires, status)
         import :: ddassl_system_t, wp
         implicit none (type, external)
         class(ddassl_system_t), intent(inout) :: self
         real(wp), intent(in) :: t, y(:), slope(:)
         real(wp), contiguous, intent(out) :: delta(:)
         integer, intent(inout) :: ires
         integer, intent(out) :: status  !! `status_ok`, unless the host has an exception waiting.
      end subroutine residual_interface

      !> JAC, on a zeroed `pd`.
      recursive subroutine jacobian_interface(self, t, y, slope, pd, cj, status)
         import :: ddassl_system_t, wp
         implicit none (type, external)
         class(ddassl_system_t), intent(inout) :: self
         real(wp), intent(in) :: t, y(:), slope(:), cj
         real(wp), contiguous, intent(inout) :: pd(:, :)
         integer, intent(out) :: status
      end subroutine jacobian_interface
   end interface
contains
   !> The stepper asks for this only at the start, where the slope is consistent.
   subroutine rhs(self, t, y, f, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      associate (unused => [kind(t), size(y)])
      end associate
      f = self%slope
      status = status_ok
   end subroutine rhs

   !> G, with IRES as a status.
   recursive subroutine evaluate(self, t, y, slope, values, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), slope(:)
      real(wp), contiguous, intent(out) :: values(:)
      integer, intent(out) :: status
      integer :: ires

      ires = 0
      call self%residual(t, y, slope, values, ires, status)
      self%refused = ires == -1
      if (status /= status_ok) return
      if (ires < 0) then
         status = merge(status_not_finite, status_stopped, self%refused)
      else if (.not. all_finite(values)) then
         status = status_not_finite
      end if
   end subroutine evaluate

   !> Within a step, y' moves with y by the factor CJ.
   recursive subroutine moved_values(self, t, y, shift, values, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), shift(:)
      real(wp), contiguous, intent(out) :: values(:)
      integer, intent(out) :: status

      call evaluate(self, t, y + shift, self%slope + shift/self%gamma, values, status)
   end subroutine moved_values

   recursive subroutine newton_residual(self, t, y, slope, gamma, f, b, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, gamma
      real(wp), contiguous, intent(in) :: y(:), slope(:)
      real(wp), contiguous, intent(out) :: f(:), b(:)
      integer, intent(out) :: status

      self%slope = slope
      self%gamma = gamma
      self%singular = .false.
      call evaluate(self, t, y, slope, f, status)
      if (status == status_ok) b = -gamma*f
   end subroutine newton_residual

   !> dG/dy + CJ dG/dy'. Differences also stand in where the caller's matrix is not finite.
   recursive subroutine linearise(self, t, y, f, steps, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:), steps(:)
      integer, intent(out) :: status

      self%jacobians = self%jacobians + 1
      status = status_not_finite
      if (self%supplied) then
         self%matrix = 0
         call self%call_jacobian(t, y, (self%slope), self%matrix, 1/self%gamma, status)
         if (.not. must_unwind(status)) call self%clear_outside(status)
      end if
      if (status /= status_not_finite) return
      call self%fill_by_differences(t, y, f, steps, status)
      if (status /= status_ok) return
      ! The tolerance serves where all of y is tiny, but a huge one only leaves its entry out of the error test.
      call self%mend_by_differences(t, y, f, steps, max(sqrt(epsilon(t))*maxval(abs(y)), &
                                                        min(self%tolerance, sqrt(epsilon(t)))), status)
   end subroutine linearise

   subroutine factorise(self, gamma, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: gamma
      integer, intent(out) :: status

      self%matrix = gamma*self%matrix
      call self%decompose(status)
   end subroutine factorise

   !> Replace the guess `slope` by that of an implicit Euler step, shorter than h, that moves y within its tolerance.
   !>
   !> Unlike `implicit_system_t`, this needs no full matrix, and leaves y as it is.
   recursive subroutine find_slope(self, t, y, h, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:)
      real(wp), value :: h
      integer, intent(out) :: status
      real(wp) :: slope(size(y)), guess(size(y)), move
      integer :: probe

      guess = self%slope
      do probe = 1, most_probes
         slope = guess
         call solve_euler_step(self, t, y, h, slope, status)
         self%slope = slope
         if (must_unwind(status)) return
         move = 0
         if (status == status_ok) move = weighted(self, h*slope)
         if (status == status_ok .and. move <= 1) return
         if (status == status_ok) guess = slope
         h = h/max(2*move, 10.0_wp)
         ! A y that admits no solution must jump, however short the step.
         if (t + h == t) exit
      end do
      status = status_inconsistent
   end subroutine find_slope

   !> Newton's method, with each step halved until the next would be shorter (Deuflhard's natural monotonicity).
   recursive subroutine solve_euler_step(self, t, y, h, slope, status)
      class(ddassl_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), h
      real(wp), intent(inout) :: slope(:)
      integer, intent(out) :: status
      real(wp), dimension(size(y)) :: values, update, next, trial
      integer :: iteration, halving

      do iteration = 1, most_newton_steps
         call euler_residual(slope, update)
         if (status == status_ok) then
            call self%linearise(t + h, y + h*slope, values, &
                                sqrt(epsilon(h))*max(abs(y), abs(h*slope), min(self%tolerance, 1.0_wp)), status)
         end if
         if (status == status_ok) call self%factorise(h, status)
         if (status /= status_ok) return
         call self%solve(update)
         if (weighted(self, update) <= settled) then
            slope = slope + update/h
            return
         end if
         do halving = 0, most_halvings
            trial = slope + update/(h*2.0_wp**halving)
            call euler_residual(trial, next)
            if (must_unwind(status)) return
            if (status /= status_ok) cycle
            call self%solve(next)
            if (weighted(self, next) < weighted(self, update)) exit
         end do
         if (halving > most_halvings) exit
         slope = trial
      end do
      status = status_inconsistent
   contains
      recursive subroutine euler_residual(at_slope, b)
         real(wp), contiguous, intent(in) :: at_slope(:)
         real(wp), contiguous, intent(out) :: b(:)

         self%difference_evaluations = self%difference_evaluations + 1
         call self%newton_residual(t + h, y + h*at_slope, at_slope, h, values, b, status)
      end subroutine euler_residual
   end subroutine solve_euler_step

   pure real(wp) function weighted(self, v)
      class(ddassl_system_t), intent(in) :: self
      real(wp), intent(in) :: v(:)

      weighted = norm2(v/self%tolerance)/sqrt(real(size(v), wp))
   end function weighted
end module dynowrap_ddassl_system
