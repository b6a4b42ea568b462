!> The indices of TPSEEK and PRSEEK, over equal steps of Gill's method.
!>
!> The sensitivities take the same steps, so they are the exact derivatives of the discrete problem.
module dynowrap_fixed_step_index
   use dynowrap_gill, only: gill_step
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_response_index, only: response_index_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   type, extends(response_index_t), public :: fixed_step_index_t
      class(model_t), pointer :: term => null()  !! Of t, x and p.
      logical :: integral = .false.              !! The term's trapezoidal sum, rather than its value at `tf`.
      real(wp) :: t0 = 0, tf = 1
      integer :: steps = 1
      real(wp), pointer :: response(:, :) => null()  !! (n, steps + 1) If associated, it receives the states.
   contains
      procedure :: integrate
   end type fixed_step_index_t
contains
   recursive subroutine integrate(self, y, total, status)
      class(fixed_step_index_t), intent(inout) :: self
      real(wp), contiguous, intent(inout) :: y(:)
      real(wp), intent(out) :: total(:)
      integer, intent(out) :: status
      real(wp), allocatable :: work(:, :)
      real(wp) :: term(size(total)), h, t, t_next, weight
      integer :: step

      total = 0
      allocate (work(size(y), 5), stat=status)
      if (status /= 0) status = status_too_large
      h = (self%tf - self%t0)/self%steps
      t = self%t0
      do step = 0, self%steps
         if (status /= status_ok) return
         if (associated(self%response)) self%response(:, step + 1) = y(:self%equations%block)
         if (self%integral .or. step == self%steps) then
            call self%equations%apply(self%term, t, y, term, status)
            weight = merge(merge(h/2, h, step == 0 .or. step == self%steps), 1.0_wp, self%integral)
            if (status == status_ok) total = total + weight*term
         end if
         if (status /= status_ok .or. step == self%steps) return
         t_next = merge(self%tf, self%t0 + (step + 1)*h, step + 1 == self%steps)
         call gill_step(self%equations, t, t_next, y, work, status)
         if (status == status_ok .and. mod(step, 16) == 15) call self%equations%monitor%poll(status)
         t = t_next
      end do
   end subroutine integrate
end module dynowrap_fixed_step_index
