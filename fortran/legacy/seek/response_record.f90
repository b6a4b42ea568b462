!> The response of one error-controlled integration, kept for the solution.
module dynowrap_response_record
   use dynowrap_kinds, only: wp
   use dynowrap_stepper, only: stepper_t
   implicit none (type, external)
   private

   !> The arrays are the caller's.
   type, public :: response_record_t
      real(wp), pointer :: grid(:) => null()
      real(wp), pointer :: states(:, :) => null()  !! (n, size(grid))
      real(wp), pointer :: knots(:, :) => null()   !! (1 + 2 n, any) Time, state and slope, for cubic Hermite pieces.
      integer :: passed = 0                        !! Grid points.
      integer :: wanted = 0                        !! Knots; those past the last column are dropped.
   contains
      procedure :: add_step
   end type response_record_t
contains
   subroutine add_step(self, stepper)
      class(response_record_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      real(wp) :: state(size(self%states, 1)), slope(size(state)), t
      integer :: pieces, k

      do while (self%passed < size(self%grid))
         if (self%grid(self%passed + 1) > stepper%t) exit
         self%passed = self%passed + 1
         call stepper%interpolate(self%grid(self%passed), state)
         self%states(:, self%passed) = state
      end do
      pieces = merge(8, 1, stepper%degree > 5)  ! One cubic cannot follow a long step of high order.
      do k = merge(0, 1, stepper%steps_since_start == 1), pieces
         self%wanted = self%wanted + 1
         if (self%wanted > size(self%knots, 2)) cycle
         t = merge(stepper%t, stepper%t_previous + (stepper%t - stepper%t_previous)*k/pieces, k == pieces)
         call stepper%interpolate(t, state, slope)
         self%knots(:, self%wanted) = [t, state, slope]
      end do
   end subroutine add_step
end module dynowrap_response_record
