!> The equations of a DVODE call, with the Newton matrix that MF asks for.
module dynowrap_dvode_system
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: must_unwind, status_ok, status_not_finite
   use dynowrap_work_system, only: work_system_t
   implicit none (type, external)
   private

   !> The diagonal is estimated over this share of the first correction, near enough for a slope.
   real(wp), parameter :: probed_share = 0.1_wp

   !> A binding supplies `rhs`, which is F, and `call_jacobian`.
   type, abstract, extends(work_system_t), public :: dvode_system_t
      logical :: diagonal = .false.
      real(wp), pointer, contiguous :: copy(:, :) => null()  !! Of the Jacobian, without a band's rows for fill-in.
      real(wp), allocatable :: first_correction(:)           !! As functional iteration would make it.
   contains
      procedure(jacobian_interface), deferred :: call_jacobian
      procedure :: moved_values, newton_residual, linearise, factorise
   end type dvode_system_t

   abstract interface
      !> JAC, on a zeroed `pd`.
      recursive subroutine jacobian_interface(self, t, y, ml, mu, pd, status)
         import :: dvode_system_t, wp
         implicit none (type, external)
         class(dvode_system_t), intent(inout) :: self
         real(wp), intent(in) :: t, y(:)
         integer, intent(in) :: ml, mu
         real(wp), contiguous, intent(inout) :: pd(:, :)
         integer, intent(out) :: status
      end subroutine jacobian_interface
   end interface
contains
   recursive subroutine moved_values(self, t, y, shift, values, status)
      class(dvode_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), shift(:)
      real(wp), contiguous, intent(out) :: values(:)
      integer, intent(out) :: status

      call self%rhs(t, y + shift, values, status)
   end subroutine moved_values

   recursive subroutine newton_residual(self, t, y, slope, gamma, f, b, status)
      class(dvode_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, gamma
      real(wp), contiguous, intent(in) :: y(:), slope(:)
      real(wp), contiguous, intent(out) :: f(:), b(:)
      integer, intent(out) :: status

      call self%rhs(t, y, f, status)
      if (status /= status_ok) return
      b = gamma*(f - slope)
      if (self%diagonal) self%first_correction = b
   end subroutine newton_residual

   !> Differences also stand in where the caller's Jacobian is not finite.
   recursive subroutine linearise(self, t, y, f, steps, status)
      class(dvode_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:), steps(:)
      integer, intent(out) :: status

      status = status_not_finite
      if (self%supplied) call ask_for_jacobian(self, t, y, status)
      if (self%diagonal) then
         call self%fill_by_differences(t, y, f, sign(max(probed_share*abs(self%first_correction), steps), &
                                                     self%first_correction), status)
      else if (status == status_not_finite) then
         call self%fill_by_differences(t, y, f, steps, status)
      end if
      if (status == status_ok .and. self%keeps_jacobian) self%copy = self%matrix(fill_in(self) + 1:, :)
   end subroutine linearise

   recursive subroutine ask_for_jacobian(self, t, y, status)
      class(dvode_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:)
      integer, intent(out) :: status
      integer :: j

      self%matrix = 0
      call self%call_jacobian(t, y, fill_in(self), merge(self%upper, 0, self%banded), self%matrix, status)
      if (must_unwind(status)) return
      do j = 1, merge(self%n, 0, self%banded)  ! JAC puts the band at the top, and the factorisation at the bottom.
         self%matrix(:, j) = eoshift(self%matrix(:, j), -self%lower)
      end do
      call self%clear_outside(status)
   end subroutine ask_for_jacobian

   pure integer function fill_in(self)
      class(dvode_system_t), intent(in) :: self

      fill_in = merge(self%lower, 0, self%banded)
   end function fill_in

   subroutine factorise(self, gamma, status)
      class(dvode_system_t), intent(inout) :: self
      real(wp), intent(in) :: gamma
      integer, intent(out) :: status
      integer :: j

      do j = 1, self%n
         if (self%keeps_jacobian) self%matrix(fill_in(self) + 1:, j) = self%copy(:, j)
         self%matrix(:fill_in(self), j) = 0
         self%matrix(:, j) = -gamma*self%matrix(:, j)
         self%matrix(self%row(j, j), j) = self%matrix(self%row(j, j), j) + 1
      end do
      call self%decompose(status)
   end subroutine factorise
end module dynowrap_dvode_system
