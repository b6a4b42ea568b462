!> A model's Jacobian at one point, from the model itself or from a second model that the user supplies for it.
module dynowrap_linearisation
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   type, public :: linearisation_t
      class(model_t), pointer :: model => null()       !! If absent, the function is zero.
      !> If present, its outputs are the dense Jacobian by the inputs that vary, one column after the other.
      class(model_t), pointer :: derivative => null()
      real(wp), allocatable, private :: entries(:)
   contains
      procedure :: at
      procedure :: pull_back
   end type linearisation_t
contains
   recursive subroutine at(self, x, y, status)
      class(linearisation_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      y = 0
      status = status_ok
      if (.not. associated(self%model)) return
      if (.not. allocated(self%entries)) then
         if (associated(self%derivative)) then
            allocate (self%entries(self%derivative%n_out), stat=status)
         else
            allocate (self%entries(size(self%model%rows)), stat=status)
         end if
         if (status /= 0) status = status_too_large
         if (status /= status_ok) return
      end if
      if (associated(self%derivative)) then
         call self%model%evaluate(x, y, status)
         if (status == status_ok) call self%derivative%evaluate(x, self%entries, status)
      else
         call self%model%sparse_jacobian(x, y, self%entries, status)
      end if
   end subroutine at

   !> Add the transposed Jacobian times `weights` to `total`, which has one entry for each input.
   subroutine pull_back(self, weights, total)
      class(linearisation_t), intent(in) :: self
      real(wp), intent(in) :: weights(:)
      real(wp), intent(inout) :: total(:)
      integer :: j, k

      if (.not. associated(self%model)) return
      if (associated(self%derivative)) then
         k = 0
         do j = 1, size(total)
            if (.not. self%model%varies(j)) cycle
            total(j) = total(j) + dot_product(weights, self%entries(k + 1:k + size(weights)))
            k = k + size(weights)
         end do
      else
         associate (rows => self%model%rows, columns => self%model%columns)
            do k = 1, size(rows)
               total(columns(k)) = total(columns(k)) + weights(rows(k))*self%entries(k)
            end do
         end associate
      end if
   end subroutine pull_back
end module dynowrap_linearisation
