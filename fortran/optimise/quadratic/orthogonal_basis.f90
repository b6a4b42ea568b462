!> A thin QR factorisation to which columns are added and from which they are dropped.
module dynowrap_orthogonal_basis
   use dynowrap_column_operations, only: add_multiple, dot, rotate, rotation
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_too_large
   implicit none (type, external)
   private

   type, public :: orthogonal_basis_t
      integer :: rows = 0, count = 0
      integer, allocatable :: labels(:)  !! The caller's name for each column.
      real(wp), allocatable :: q(:, :), r(:, :)
   contains
      procedure :: create
      procedure :: split
      procedure :: append
      procedure :: drop
      procedure :: solve
      procedure :: shortest
   end type orthogonal_basis_t
contains
   subroutine create(self, rows, most_columns, status)
      class(orthogonal_basis_t), intent(out) :: self
      integer, intent(in) :: rows, most_columns
      integer, intent(out) :: status

      self%rows = rows
      associate (room => min(rows, most_columns))
         allocate (self%q(rows, room), self%r(room, room), self%labels(room), stat=status)
      end associate
      if (status /= 0) status = status_too_large
   end subroutine create

   !> column = Q inside + outside, by Gram-Schmidt, repeated when the first pass cancels.
   subroutine split(self, column, inside, outside)
      class(orthogonal_basis_t), intent(in) :: self
      real(wp), intent(in) :: column(self%rows)
      real(wp), intent(out) :: inside(self%count), outside(self%rows)
      real(wp) :: share
      integer :: k, pass

      inside = 0
      outside = column
      do pass = 1, 2
         do k = 1, self%count
            share = dot(self%rows, self%q(:, k), outside)
            call add_multiple(self%rows, -share, self%q(:, k), outside)
            inside(k) = inside(k) + share
         end do
         if (dot(self%rows, outside, outside) > 0.25_wp*dot(self%rows, column, column)) exit
      end do
      if (self%count == self%rows) outside = 0
   end subroutine split

   !> Add a column from its `split`, whose `outside` must not vanish.
   subroutine append(self, label, inside, outside)
      class(orthogonal_basis_t), intent(inout) :: self
      integer, intent(in) :: label
      real(wp), intent(in) :: inside(:), outside(:)
      integer :: k

      k = self%count + 1
      self%count = k
      self%labels(k) = label
      self%r(:k - 1, k) = inside(:k - 1)
      self%r(k, k) = norm2(outside)
      self%q(:, k) = outside/self%r(k, k)
   end subroutine append

   subroutine drop(self, position)
      class(orthogonal_basis_t), intent(inout) :: self
      integer, intent(in) :: position
      real(wp) :: turns(2, position:self%count)
      integer :: i, k

      self%count = self%count - 1
      do k = position, self%count
         self%labels(k) = self%labels(k + 1)
         associate (column => self%r(:k + 1, k))
            column = self%r(:k + 1, k + 1)
            do i = position, k
               if (i == k) turns(:, k) = rotation(column(k), column(k + 1))
               column(i:i + 1) = [turns(1, i)*column(i) + turns(2, i)*column(i + 1), &
                                  turns(1, i)*column(i + 1) - turns(2, i)*column(i)]
            end do
         end associate
         call rotate(self%rows, turns(:, k), self%q(:, k), self%q(:, k + 1))
      end do
   end subroutine drop

   !> The weights of the columns whose sum is Q inside.
   function solve(self, inside) result(weights)
      class(orthogonal_basis_t), intent(in) :: self
      real(wp), intent(in) :: inside(:)
      real(wp) :: weights(self%count)
      integer :: k

      weights = inside(:self%count)
      do k = self%count, 1, -1
         weights(k) = weights(k)/self%r(k, k)
         call add_multiple(k - 1, -weights(k), self%r(:k - 1, k), weights(:k - 1))
      end do
   end function solve

   !> The shortest vector with the given products with the columns, and its weights as a sum of them.
   subroutine shortest(self, products, vector, weights)
      class(orthogonal_basis_t), intent(in) :: self
      real(wp), intent(in) :: products(:)
      real(wp), intent(out) :: vector(self%rows), weights(:)
      real(wp) :: inside(self%count)
      integer :: k

      vector = 0
      do k = 1, self%count
         inside(k) = (products(k) - dot(k - 1, self%r(:k - 1, k), inside(:k - 1)))/self%r(k, k)
         call add_multiple(self%rows, inside(k), self%q(:, k), vector)
      end do
      weights(:self%count) = self%solve(inside)
   end subroutine shortest
end module dynowrap_orthogonal_basis
